"""Classical tests of equal populations: ANOVA, Kruskal-Wallis, Anderson-Darling and Cox."""
