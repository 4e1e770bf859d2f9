"""One data set in many layouts: the same samples, or a refusal or warning whose remedy then gives them."""

import ast
import io
import re
import warnings

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from drmcvx import DRM, DRMError, DRMWarning, read_samples

KILN = [41.2, 47.9, 44.6, 39.8, 50.3, 45.1, 43.4, 48.7]
AIR = [49.5, 53.8, 46.2, 55.1, 51.7, 47.3, 56.4, 52.0]
LONG = {"value": "mor", "group": "drying"}
WIDE = {"value": "air,kiln"}


def text(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def read(content, **options):
    return read_samples(io.StringIO(content if isinstance(content, str) else text(content)), **options)


def plain(samples):
    return {label: sorted(sample.tolist()) for label, sample in samples.items()}


def long(kiln=KILN, air=AIR):
    return [["drying", "mor"], *(["kiln", x] for x in kiln), *(["air", x] for x in air)]


def wide(kiln=KILN, air=AIR):
    return [["piece", "kiln", "air"], *([i + 1, *pair] for i, pair in enumerate(zip(kiln, air, strict=True)))]


def halves(kiln, air):
    return [[*kiln[i : i + 2], *air[i : i + 2]] for i in range(0, len(kiln), 2)]


def mean(values):
    return f"{np.mean(values):.6f}"


def sd(values):
    return f"{np.std(values, ddof=1):.6f}"


LAYOUTS = {
    "long": lambda k, a: (long(k, a), LONG),
    "wide": lambda k, a: (wide(k, a), WIDE),
    "units": lambda k, a: ([["drying", "mor"], ["[-]", "[MPa]"], *long(k, a)[1:]], LONG),
    "bare units": lambda k, a: ([["drying", "mor"], ["", "N/mm2"], *long(k, a)[1:]], LONG),
    "wide units": lambda k, a: ([wide(k, a)[0], ["", "(MPa)", "(MPa)"], *wide(k, a)[1:]], WIDE),
    "hash": lambda k, a: ("# " + text(long(k, a)), LONG),
    "hash and spaces": lambda k, a: ("# " + text(long(k, a), " "), LONG),
    "wide hash": lambda k, a: ("# " + text(row[1:] for row in wide(k, a)), {}),
    "quote in title": lambda k, a: ('"Wet store".\n\n' + text(long(k, a), " "), LONG),
    "R row names": lambda k, a: (
        '"drying";"mor"\n' + "".join(f'"{2 * i}";"{g}";{x}\n' for i, (g, x) in enumerate(long(k, a)[1:])),
        LONG,
    ),
    "replicates": lambda k, a: ([["kiln", "", "air", ""], *halves(k, a)], WIDE),
    "numbered replicates": lambda k, a: ([["kiln", "", "air", ""], [1, 2, 1, 2], *halves(k, a)], WIDE),
    "tabs": lambda k, a: (text(long(k, a), "\t").replace("kiln\t", "kiln\t\t"), LONG),
    "comment": lambda k, a: ([*long(k, a), ["#kiln", 12.5]], LONG),
    "empty group": lambda k, a: ([*long(k, a), ["steam", "NA"]], LONG),
    "means as a group": lambda k, a: ([*long(k, a), ["Átlag", mean(k)], ["Átlag", mean(a)]], LONG),
    "total as a group": lambda k, a: ([*long(k, a), ["合計", f"{sum(k + a):.3f}"]], LONG),
    "no header": lambda k, a: (long(k, a)[1:], {"value": 2, "group": 1, "no_header": True}),
}
SUMMARIES = {
    "marked": lambda k, a: ([*wide(k, a), ["Átlag", mean(k), mean(a)], ["CV", "8.1", "7.7"]], WIDE),
    "marked median": lambda k, a: ([*wide(k, a), ["Mediaani", np.median(k), np.median(a)]], WIDE),
    "bare": lambda k, a: ([*(row[1:] for row in wide(k, a)), [mean(k), mean(a)], [sd(k), sd(a)]], {}),
    "within groups": lambda k, a: (long([*k, mean(k)], [*a, mean(a)]), LONG),
    "in one group": lambda k, a: (long(k, [*a, mean(a)]), LONG),
    "above": lambda k, a: ([wide(k, a)[0], ["Átlag", mean(k), mean(a)], *wide(k, a)[1:]], WIDE),
    "blocks": lambda k, a: (
        [*wide(k[:5], a[:5]), ["Ø", mean(k[:5]), mean(a[:5])], *wide(k[5:], a[5:])[1:]],
        WIDE,
    ),
    "runs": lambda k, a: (
        [
            *long(k[:4], []),
            ["Ø", mean(k[:4])],
            *long([], a)[1:],
            ["Ø", mean(a)],
            *long(k[4:], [])[1:],
            ["Ø", mean(k[4:])],
            *long([], k)[1:],
            ["Ø", mean(k)],
        ],
        LONG,
    ),
    "column": lambda k, a: (
        [["kiln", "air", "m"], *([x, y, mean([x, y])] for x, y in zip(k, a, strict=True))],
        {},
    ),
}


def drawn(seed, size):
    return (np.random.default_rng(seed).normal([[45], [50]], 4, (2, 2 * size)).round(3) + 0.0).tolist()


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=8)
@given(st.integers(0, 2**32), st.integers(5, 70))
@example(seed=16152, size=5)  # Every value has three decimals, so between semicolons 46.046 may be 46046.
def test_the_same_samples_in_every_layout(layout, seed, size):
    kiln, air = drawn(seed, size)
    content, options = LAYOUTS[layout](kiln, air)
    try:
        samples = read(content, **options)
    except DRMError as error:
        name, setting = re.search(r"(\w+)=('.*?') \(--", str(error)).groups()
        samples = read(content, **options, **{name: ast.literal_eval(setting)})
    assert plain(samples) == {"air": sorted(air), "kiln": sorted(kiln)}
    assert samples.dropped == 0


@pytest.mark.parametrize("layout", SUMMARIES)
@settings(max_examples=8)
@given(st.integers(0, 2**32), st.integers(4, 70))
def test_a_summary_is_told_by_its_value(layout, seed, size):
    content, options = SUMMARIES[layout](*drawn(seed, size))
    with pytest.raises(DRMError) as caught:
        read(content, **options)
    assert caught.value.kind == "summary-row"
    samples = read(content, **options, keep_summaries=True, skip_checks="copied-rows")  # "runs" has copies.
    assert sum(samples.sizes) > 4 * size


def test_rounded_means_under_every_sample_are_rejected():
    with pytest.raises(DRMError, match="Row 1[09] .*summary-row"):
        read(long([*KILN, 45.1], [*AIR, 51.5]), **LONG)


def test_honest_whole_numbers_are_not_taken_for_summaries():
    assert read("a,b\n2,5\n4,9\n3,4\n3,6\n").sizes == (4, 4)
    assert read("a,b\n10,12\n40,41\n20,18\n30,33\n25,26\n").sizes == (5, 5)
    rng = np.random.default_rng(0)
    for size in [5, 8, 12, 30] * 25:
        for kiln, air in (
            rng.integers(1, 6, (2, size)),
            rng.poisson(4, (2, size)),
            np.sort(rng.poisson(9, (2, size))),
        ):
            assert read(long(kiln, air), **LONG).sizes == (size, size)


def test_a_zero_among_long_decimals_is_not_their_rounded_mean():
    assert read(long([0.0, 1e300, -1e300, 0.5], [0.0]), **LONG).sizes == (1, 4)
    assert read("g,v\na,0.019996643\na,0.480042458\na,0.039999962\na,0.7100021\nb,0\n", group="g").sizes == (
        4,
        1,
    )


def test_real_measurements_with_many_ties_are_not_taken_for_summaries(reference_dir):
    path = reference_dir / "data" / "lamellae_lab_export.csv"
    assert len(read_samples(path, value="height", group="width", skip_checks="copied-rows")) == 60


@pytest.mark.parametrize(
    "table",
    [
        "run,old,new\n1,7,9\n2,12,13\n3,9,6\n4,5,8\n5,4,11\n",
        "run,old,new\n101,7,9\n102,12,13\n103,9,6\n104,5,8\n105,4,11\n",
        "run,old,new\n1,8,30\n2,15,22\n3,24,9\n4,19,3\n",
    ],
)
def test_row_numbers_and_scores_are_no_population(table):
    with pytest.raises(DRMError, match="'run' seems to hold row numbers.*--value.*--counts"):
        read(table)
    assert read(table, value="old,new").labels == ("old", "new")
    assert read(table, omit="run").labels == read(table, only="old,new").labels == ("new", "old")


def test_samples_that_rise_by_ones_are_read():
    assert read("a,b\n1,3\n2,4\n3,5\n4,6\n5,7\n").sizes == (5, 5)


def test_numbers_that_were_not_used_are_counted():
    with pytest.warns(DRMWarning, match="rows 2, 4"):
        assert read("g,v,\na,1,7\na,2,\nb,3,8\n", group="g").sizes == (2, 1)
    assert read("a,1\ng,v\na,2\nb,3\n", group="g").notes[0].kind == "header-rows"


def test_what_was_skipped_or_guessed_is_noted():
    for layout, kind in [("units", "header-rows"), ("replicates", "unnamed-columns")]:
        content, options = LAYOUTS[layout](KILN, AIR)
        assert kind in [note.kind for note in read(content, **options).notes]


def test_rows_that_start_with_a_hash():
    with pytest.raises(DRMError, match=": 3.*commented-rows"):
        read("id,g,v\n1,a,1\n#2,a,2\n3,b,4\n", value="v", group="g")
    assert read("id,g,v\n#1,a,1\n#2,a,2\n#3,b,4\n", value="v", group="g").sizes == (2, 1)
    assert read("g,v\n#1,1\nctrl,2\nctrl,4\n", group="g").labels == ("#1", "ctrl")
    assert read("g,v\n#a,1\na,2\na,4\n", group="g", skip_checks="commented-rows").labels == ("#a", "a")
    assert read("# of knots,g\n1,a\n2,b\n", value="# of knots", group="g").sizes == (1, 1)


def test_labels_only_at_the_head_of_each_block():
    with pytest.raises(DRMError, match="Fill it in"):
        read("g,v\na,1\n,2\nb,3\n,4\na,5\n,6\nb,7\n,8\n", group="g")


def test_groups_are_crossed_and_chosen():
    table = "d,q,v\nkiln,10,1\nkiln,9,2\nair,9,3\nair,,4\nsteam,9,broken\nair,10,5\nair,9,6\n"
    samples = read(table, group="d,q", omit="steam")
    assert list(plain(samples).items()) == [
        ("air:9", [3, 6]),
        ("air:10", [5]),
        ("kiln:9", [2]),
        ("kiln:10", [1]),
    ]
    assert (samples.dropped, samples.notes[-1].kind) == (1, "omitted-populations")
    assert read(table, group=["d", "q"], only=["10", "air:9"]).labels == ("air:9", "air:10", "kiln:10")
    with pytest.raises(DRMError, match="labelled 'Air'.*air, kiln, steam"):
        read(table, value="v", group="d", only="Air,kiln")
    with pytest.raises(DRMError, match="leaves 1"):
        read(table, value="v", group="d", only="air")
    assert read([["g", "v"], *([i, i] for i in range(3000))], group="g", only=[7, 8]).labels == ("7", "8")


def test_no_header():
    table = "1.5,2.5\n3.5,4.5\n"
    for options in ({}, {"value": "x", "group": "g"}):
        with pytest.raises(DRMError, match="--no-header"):
            read(table, **options)
    assert plain(read(table, no_header=True)) == {"1": [1.5, 3.5], "2": [2.5, 4.5]}
    with pytest.raises(DRMError, match="Give one"):
        read(table, no_header=True, header_row=1)


def test_quoted_row_names_from_r():
    content = '"g","v"\n"Mazda RX4","a",21\n"Datsun","b",22.8\n"Valiant","a",18.1\n"Duster","b",14.3\n'
    assert read(content, value="v", group="g").pooled.tolist() == [21, 18.1, 22.8, 14.3]
    unquoted = content.replace('"', "")
    with pytest.raises(DRMError, match="Row 2 "):
        read(unquoted, value="v", group="g")
    assert read("," + unquoted, value="v", group="g").sizes == (2, 2)


@pytest.mark.parametrize(
    "dose",
    [np.repeat([0, 50, 100], 4), np.tile(np.repeat([0, 50, 100], 2), 2), np.tile([0, 50, 100], 4)],
    ids=["blocks", "runs", "cycle"],
)
def test_designed_factor_is_not_a_sample(samples_of, assert_rejected, dose):
    columns = {"dose": dose, "yield": [41, 45, 39, 47, 52, 55, 49, 58, 61, 66, 60, 63]}
    assert_rejected("doubtful-layout", columns)
    assert samples_of(columns, value=["dose", "yield"]).sizes == (12, 12)


def test_an_undefined_basis_names_the_row_of_the_file():
    with pytest.raises(DRMError, match="row 5"):
        DRM(read("Title\ng,v\na,1\nb,2\na,-3\nb,4\n", group="g"), "log(x)")


def test_an_option_with_no_effect_is_pointed_out():
    for options in ({"similar_labels": "merge"}, {"encoding": "cp1250"}):
        with pytest.warns(DRMWarning, match="no effect"):
            read(wide(), **WIDE, **options)
    marked = text(wide()).encode("utf-16")
    with warnings.catch_warnings(action="error"):
        read_samples(io.BytesIO(marked), **WIDE, encoding="UTF-16LE")


def test_a_footer_with_the_standard_deviation_of_the_population():
    footer = [[f"{statistic(x):.2f}" for x in (KILN, AIR)] for statistic in (len, np.mean, np.std)]
    with pytest.raises(DRMError, match="Row 10 equals"):
        read([row[1:] for row in wide()] + footer)


def test_a_word_below_numbered_rows_is_rejected_whatever_its_values():
    rows = [*wide(), ["Soll", 70.5, 70.5]]
    with pytest.raises(DRMError, match="Row 10 .*'Soll'"):
        read(rows, **WIDE)
    assert read(rows, **WIDE, keep_summaries=True).sizes == (9, 9)


def test_means_that_each_have_a_label_of_their_own():
    rows = [*long(), ["kiln, moy.", f"{np.mean(KILN):.1f}"], ["air, moy.", f"{np.mean(AIR):.1f}"]]
    with pytest.raises(DRMError, match="omit='air, moy.'"):
        read(text(rows, ";"), **LONG)
    assert read(text(rows, ";"), **LONG, omit=["air, moy.", "kiln, moy."]).sizes == (8, 8)


@pytest.mark.parametrize("is_long", [False, True])
def test_the_margin_of_a_table_of_frequencies_is_no_population(is_long):
    def table(last):
        rows = [["score", "a", "b", "Razem"], [1, 5, 12, last[0]], [2, 9, 4, last[1]]]
        if is_long:
            return [
                ["g", "score", "n"],
                *([rows[0][j], row[0], row[j]] for row in rows[1:] for j in (1, 2, 3)),
            ]
        return rows

    options = {"value": "score", **({"group": "g", "counts": "n"} if is_long else {"counts": "a,b,Razem"})}
    with pytest.raises(DRMError, match="omit='Razem'"):
        read(table([17, 13]), **options)
    assert read(table([17, 13]), **options, omit="Razem").sizes == (14, 16)
    assert len(read(table([17, 13]), **options, keep_summaries=True)) == 3
    assert sorted(read(table([13, 17]), **options).sizes) == [14, 16, 30]


@pytest.mark.parametrize("beside", [range(41, 49), [33.1, 35.6, 31.2, 38.4, 30.9, 36.3, 34.7, 32.5]])
def test_an_unnamed_column_of_something_else_is_no_replicate(beside):
    rows = [["kiln", "", "air", ""], *zip(KILN, beside, AIR, beside, strict=True)]
    with pytest.raises(DRMError, match="unused-numbers"):
        read(rows, **WIDE)
    assert plain(read(rows, **WIDE, skip_checks="unused-numbers")) == {
        "air": sorted(AIR),
        "kiln": sorted(KILN),
    }


def test_a_first_row_with_a_censored_cell_is_no_header():
    rows = [["<0.5", 3.1], *zip(KILN, AIR, strict=True)]
    with pytest.raises(DRMError, match="no_header"):
        read(rows, censor_below=0.5)
    assert read(rows, censor_below=0.5, no_header=True).sizes == (9, 9)
    assert set(read([["<5", "5"], *rows[1:]])) == {"<5", "5"}


def test_column_names_with_units():
    assert read("0.5 mg,2 mg\n41.2,49.5\n47.9,53.8\n").labels == ("0.5 mg", "2 mg")
    with pytest.raises(DRMError, match="no_header"):
        read("0.5 mg,2 mg\n41.2 mg,49.5 mg\n47.9 mg,53.8 mg\n")
