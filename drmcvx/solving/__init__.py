"""Where is the DEL's maximum? Engines propose answers, and `acceptance` judges them all by one rule."""
