"""Masks: one reply tells nothing, the total is exact, and a site answers only what follows from the totals."""

import base64
import itertools
import math

import attrs
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from masked import MaskedStudy, masked_study
from scipy import stats

import metafw
from metafw import Floats, InputError, Over, Refused, largest, statistic, summed
from metafw.sites import keys
from metafw.sites.files import MixUp, SiteFile
from metafw.sites.guards import Limits
from metafw.sites.masks import pairs, ring
from metafw.sites.masks.forms import faults_of
from metafw.sites.sheet import Sheet
from metafw.spec.loading import load_any

ROWS = Over("rows", "sums")
MODEL = {"kind": "glm", "family": "binomial", "formula": "y ~ x + ward + smokes", "levels": {"ward": ["a", "b", "c"]}}
KEYS = {name: keys.PrivateKey.generate() for name in ("east", "north", "west")}


def cohort(sizes=(200, 90, 3, 1)):
    rng, tables = np.random.default_rng(1), {}
    for name, n in zip(("east", "north", "south", "west"), sizes, strict=False):
        x = rng.normal(size=n)
        columns = {"x": x, "ward": rng.choice(["a", "b", "c"], n), "smokes": rng.integers(0, 2, n)}
        tables[name] = pl.DataFrame({**columns, "y": 1 * (rng.random(n) < 1 / (1 + np.exp(-x)))})
    return tables


def first_rows(tables, counts, **values):
    """So many rows at each site get these values."""
    return {
        name: rows.with_columns(
            pl.when(pl.int_range(pl.len()) < count).then(pl.lit(value)).otherwise(column).alias(column)
            for column, value in values.items()
        )
        for (name, rows), count in zip(tables.items(), counts, strict=True)
    }


@statistic
class Sums:
    values: Floats = summed(ROWS)
    count: int = summed(ROWS, default=0)
    flag: bool = largest(Over("no row", "a flag"), default=False)
    setting: float = largest(Over("no row", "a setting"), default=0.1)


def masked(site, answer, occasion="first"):
    masker = pairs.Masker(site=site, key=KEYS[site], keys={name: str(key.public) for name, key in KEYS.items()})
    return SiteFile(
        site, {"site": site, "round": 1, **masker.masked(answer, list(KEYS), {"occasion": occasion}, site.encode())}
    )


def total(*answers):
    return pairs.total_of(Sums, {site: masked(site, own) for site, own in zip(KEYS, answers, strict=True)})


def octets(file):
    return base64.b64decode(file.content["masked"])


doubles = st.just(0.0) | st.floats(1e-38, 1e69) | st.floats(-1e69, -1e-38)


@given(st.tuples(doubles, doubles, doubles))
def test_a_total_keeps_every_digit_of_its_parts(values):
    parts = [ring.packed([np.array([value, 2.5, float(round(value))])], b"secret") for value in values]
    ((found, *exact),) = ring.unpacked(ring.added(parts), [np.zeros(3)], 3)
    assert exact == [7.5, float(sum(map(round, values)))]
    assert abs(found - math.fsum(values)) <= math.fsum(map(math.ulp, [found, *values]))
    assert [next(ring.unpacked(part, [np.zeros(3)], 1))[0] for part in parts] == list(values)


def slot_of(*values):
    """The whole number that any party can read off the total."""
    total = ring.added([ring.packed([np.array([value])], b"secret %d" % k) for k, value in enumerate(values)])
    return int.from_bytes(total[16:], "little")


def test_the_last_digits_of_a_total_are_not_those_of_a_tiny_site():
    below = int(math.ldexp(math.ulp(54321.12), 232))
    assert len({slot_of(large, 27.31) % below for large in (54321.12, 54321.13, 54321.14)}) == 3


def test_an_undefined_part_hides_the_sum_of_the_others():
    assert len({slot_of(np.nan, 27.31) % 2**400 for _ in range(3)}) == 3


def test_each_kind_of_field_has_its_total():
    found = total(
        Sums(np.array([1e30, np.inf, -2.0]), -7), Sums(np.array([0.1, 1, 0]), 2, True), Sums(np.array([-1e30, 1, 0]), 1)
    )
    np.testing.assert_equal(found.values, [0.1, np.nan, -2.0])
    assert (found.count, found.flag, found.setting) == (-4, True, pytest.approx(0.1))


@pytest.mark.parametrize(
    ("odd", "words"),
    [
        (Sums(np.array([1e70])), "outside the range"),
        (Sums(np.array([1e-90])), "outside the range"),
        (Sums(np.zeros(2)), "differ in the form of Sums"),
        (Sums(np.zeros(1), setting=0.2), "differ in a value"),
    ],
)
def test_what_has_no_exact_total_is_an_error(odd, words):
    with pytest.raises(Refused, match=words):
        total(Sums(np.zeros(1)), odd, Sums(np.zeros(1)))


def test_masks_of_different_occasions_do_not_pass_for_a_total():
    replies = {site: masked(site, Sums(np.ones(1)), occasion=site == "east") for site in KEYS}
    with pytest.raises(MixUp, match="do not cancel"):
        pairs.total_of(Sums, replies)


@pytest.mark.parametrize("sites", [["east"], ["north"], ["west"], ["east", "west"]])
def test_any_but_all_of_the_replies_look_uniform(sites):
    found = np.frombuffer(ring.added([octets(masked(site, Sums(np.zeros(2000)))) for site in sites]), np.uint8)
    assert stats.chisquare(np.bincount(found, minlength=256)).pvalue > 1e-9
    # Each bit of a slot on its own, since a short mask would leave the highest ones bare.
    ones = np.unpackbits(found[: 64 * 2000].reshape(2000, 64), axis=1).mean(axis=0)
    assert np.abs(ones - 0.5).max() < 7 * 0.5 / math.sqrt(2000)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    study = MaskedStudy({"mapper": MODEL}, cohort(), tmp_path_factory.mktemp("masked"))
    return study, study.run()


def test_sites_of_one_and_three_rows_take_part_in_the_pooled_fit(finished):
    study, result = finished
    pooled = metafw.run({"mapper": MODEL}, data=pl.concat(cohort().values()))
    errors = np.sqrt(np.diag(pooled.covariance))
    assert np.abs((result.estimate - pooled.estimate) / errors).max() < 1e-6
    assert (result.rows, result.warnings, study.warnings["west"]) == (pooled.rows, [], [])


def test_the_result_has_no_site_of_its_own_and_says_so(finished):
    result = finished[1]
    assert "sites" not in result.tables
    assert np.isnan(result.partitions.estimate).all()
    assert result.partitions.n.tolist() == [294]
    assert all(words in " ".join(str(result).split()) for words in ("on 4 sites", "no I² and no table of sites"))


def test_nothing_but_the_masked_numbers_differs_between_sites(finished):
    for replies in finished[0].sent:
        own = ("site", "masked", "nonce", "checksum")
        bare = [{key: value for key, value in file.content.items() if key not in own} for file in replies.values()]
        assert all(one == bare[0] for one in bare)


def test_no_mask_is_used_on_two_values(tmp_path, monkeypatch):
    """Not in two analyses that ask the same, nor when a study is run again with the same keys and id."""
    seeds = []
    monkeypatch.setattr(pairs, "stream", lambda key, size: seeds.append(key) or keys.stream(key, size))
    spec = {"mapper": {"kind": "glm", "formula": "y ~ x"}, "analyses": {"all": {}, "some": {"where": "x > 0"}}}
    study = MaskedStudy(spec, cohort((40, 30, 20)), tmp_path)
    for _ in range(2):
        study.run()
    assert len(seeds) > 100
    assert {len(list(same)) for _, same in itertools.groupby(sorted(seeds))} == {2}  # One for each of a pair.


def shift(by):
    def change(request):
        request["request"]["theta"][1] += by

    return change


@pytest.mark.parametrize(
    "change",
    [
        shift(1e-4),
        lambda request: request["request"].update(variability=True),
        lambda request: request["request"]["basis"]["spread"].reverse(),
        lambda request: request["request"].update(theta="none"),
        lambda request: request["sites"].pop(),
        lambda request: request.update(question="SumEffects"),
        lambda request: request.pop("request"),
    ],
)
def test_a_crafted_request_is_refused(tmp_path, change):
    def crafted(number, request):
        if request["question"] == "Request":
            change(request)

    study = MaskedStudy({"mapper": MODEL}, cohort((60, 20, 3)), tmp_path, crafted=crafted)
    with pytest.raises(MixUp, match="request is not the request that follows from the sites' totals"):
        study.run()
    assert not any(file.content.get("question") == "Request" for replies in study.sent for file in replies.values())


def test_another_machines_rounding_is_allowed_and_moves_nothing(tmp_path, finished):
    def crafted(number, request):
        if request["question"] == "Request":
            shift(1e-11)(request)

    result = MaskedStudy({"mapper": MODEL}, cohort(), tmp_path, crafted=crafted).run()
    assert result.estimate.tolist() == finished[1].estimate.tolist()


RARE = {
    "level": ({"ward": "d"}, {"levels": {"ward": list("abcd")}}, 'too few rows have ward = "d"'),
    "value": ({"dose": 37.5}, {"formula": "y ~ x + ward + dose"}, '"dose" has a small cell'),
    "cell": ({"dose": 2, "smokes": 0}, {"formula": "y ~ ward + dose * smokes"}, '"dose:smokes" has a small cell'),
}


@pytest.mark.parametrize("kind", RARE)
def test_small_cells_are_judged_on_the_totals_before_any_sum(tmp_path, kind):
    values, options, words = RARE[kind]
    usual = 2 * pl.col("smokes") * (pl.col("x") > 0) if kind == "cell" else pl.lit(1.0)
    tables = {name: rows.with_columns(dose=usual) for name, rows in cohort().items()}
    spec = {"mapper": {**MODEL, **options}}
    assert masked_study(spec, first_rows(tables, (2, 1, 1, 1), **values), tmp_path).rows.used == 294
    study = MaskedStudy(spec, first_rows(tables, (1, 1, 1, 1), **values), tmp_path)
    with pytest.raises(InputError, match=f"over all sites, {words}"):
        study.run()
    assert {type(question).__name__ for question, _ in study.seen} <= {"CountRows", "CountTables"}


def test_the_strictest_sites_limits_hold_for_the_totals(tmp_path):
    with pytest.raises(InputError, match="only 294 usable rows, and sums of fewer than 300"):
        MaskedStudy({"mapper": MODEL}, cohort(), tmp_path, limits={"west": {"min_rows": 300}}).run()
    tables = first_rows(
        {name: own.with_columns(smokes="y") for name, own in cohort().items()}, (2, 0, 0, 0), y=0, smokes=1
    )
    with pytest.raises(InputError, match='"smokes" by "y" has a small cell'):
        MaskedStudy({"mapper": MODEL}, tables, tmp_path, limits={"west": {"tight": True}}).run()


def test_a_site_still_refuses_weights_that_rest_on_a_few_of_its_rows(tmp_path):
    tables = {name: rows.with_columns(time=0.0) for name, rows in cohort().items()}
    spec = {"mapper": {"kind": "glm", "family": "poisson", "formula": "y ~ x + offset(time)"}}
    tables["east"] = tables["east"].with_columns(time=pl.when(pl.int_range(pl.len()) == 0).then(20.0).otherwise("x"))
    with pytest.raises(InputError, match=r"site east refuses round \d: the request leaves too few effective rows"):
        masked_study(spec, tables, tmp_path)


def test_a_site_with_no_usable_row_takes_no_part_while_three_do(tmp_path):
    tables = {name: rows.with_columns(site=pl.lit(name)) for name, rows in cohort().items()}
    wheres = {"three": {"where": "site <> 'west'"}, "two": {"where": "site < 'south'"}}
    results = masked_study({"mapper": MODEL, "analyses": wheres}, tables, tmp_path)
    assert attrs.astuple(results["three"].rows) == (294, 293, {"where": 1})
    assert "No row can be used at west." in results["three"].notes
    assert "masks need usable rows at 3 sites, and only these have any: east, north" in results.failures["two"]


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ({"mapper": MODEL, "reducer": "random_effects"}, "random_effects combines the sites' own estimates"),
        ({"mapper": {"kind": "lp", "response": "y"}, "reducer": "exact"}, "is no sum over the rows"),
        ({"mapper": {**MODEL, "levels": {}}}, 'the spec must give the levels of "ward"'),
    ],
)
def test_what_needs_a_sites_own_values_is_refused_before_anything_is_sent(tmp_path, spec, words):
    study = MaskedStudy(spec, cohort(), tmp_path)
    with pytest.raises(InputError, match=words):
        study.run()
    assert not study.sent


@statistic
class Longest:
    stay: float = largest(Over("rows", "the longest stay"))


@statistic
class Unsaid:
    stays: float = summed()


@statistic
class Nested:
    each: tuple[Longest, ...] = summed()


@attrs.frozen
class Released:
    stays: float

    def __add__(self, other):
        return Released(self.stays + other.stays)


@pytest.mark.parametrize(
    ("cls", "faults"),
    [
        (Sums, []),
        (metafw.Evaluation, []),
        (Longest, ["Longest.stay (the longest stay) is no sum over the rows"]),
        (Nested, ["Longest.stay (the longest stay) is no sum over the rows"]),
        (Unsaid, ["Unsaid.stays does not say which rows stand behind it"]),
        (Released, ["Released does not declare how its fields merge"]),
    ],
)
def test_declarations_say_what_can_be_masked(cls, faults):
    assert list(faults_of(cls)) == faults


def test_the_sheet_of_a_small_site_lists_what_the_totals_tell(finished):
    study = finished[0]
    spec = load_any(study.path, (), (str(study.folder / "north.csv"),), at_sites=True)
    page = " ".join(str(Sheet.rehearsed(spec, "north", Limits(min_rows=100), None)).split())
    assert "the others learn of all sites together" in page
    assert "weighted sums of their products" in page
    assert not any(words in page for words in ("decline", "own estimates", "could not be tried"))


@attrs.frozen
class SumX(metafw.Question[Sums]):
    def answer(self, mapper, data) -> Sums:
        return Sums(np.array([data.numbers("x").sum()]), data.rows)


@metafw.plugin
class PooledMean(metafw.Mapper, metafw.Pools):
    """It says nothing of masks."""

    kind, default_reducer, questions = "pooled_mean", "exact", (SumX,)

    from_notes: bool = metafw.option("Whether to use the partitions' own sums.", default=False)

    def needs(self, columns):
        return metafw.Needs(uses=(metafw.Use("x", "kind", "number"),))

    def layout(self, schema):
        return metafw.Layout(terms=("x",))

    def prepare(self, partition):
        return partition

    def fit(self, data):
        x = data.numbers("x")
        return metafw.Summary(n=data.rows, estimate=x.mean(keepdims=True), variance=np.ones(1), notes={"sum": x.sum()})

    def pool(self, fits):
        sums = yield from metafw.ask(SumX())
        found = [sum(own.notes["sum"] for own in fits.summaries)] if self.from_notes else sums.values
        return metafw.Estimate(estimate=np.divide(found, sums.count), covariance=np.ones(1))


def test_a_third_partys_declared_sums_are_masked_and_its_own_fits_refused(tmp_path):
    result = masked_study({"mapper": "pooled_mean"}, cohort(), tmp_path)
    assert result.estimate[0] == pytest.approx(pl.concat(cohort().values())["x"].mean(), rel=1e-13)
    with pytest.raises(InputError, match='this mapper needs their "sum"'):
        masked_study({"mapper": {"kind": "pooled_mean", "from_notes": True}}, cohort(), tmp_path)


def test_a_level_with_no_event_is_separated_though_a_site_has_one_row_of_it(tmp_path):
    tables = first_rows(cohort((300, 300, 3)), (1, 20, 1), ward="d", y=0)
    spec = {"mapper": {**MODEL, "levels": {"ward": list("abcd")}}}
    result, pooled = masked_study(spec, tables, tmp_path), metafw.run(spec, pl.concat(tables.values()))
    assert result.warning_codes == ["separation"]
    np.testing.assert_allclose(result.estimate, pooled.estimate, atol=1e-6)


def test_a_site_that_one_analysis_lacks_is_not_given_away_by_another(tmp_path):
    tables = {name: rows.with_columns(site=pl.lit(name)) for name, rows in cohort((200, 90, 40, 30)).items()}
    wheres = {"all": {}, "others": {"where": "site <> 'west'"}}
    study = MaskedStudy({"mapper": {"kind": "glm", "formula": "y ~ x"}, "analyses": wheres}, tables, tmp_path)
    results = study.run()
    assert "site west declines: others has the rows of all less this site's" in results.failures["others"]
    assert results["all"].rows.used == 360


def test_rows_that_differ_by_a_few_at_one_site_matter_only_if_the_totals_do(tmp_path):
    def warned(where):
        spec = {"mapper": {"kind": "glm", "formula": "y ~ x"}, "analyses": {"all": {}, "some": {"where": where}}}
        study = MaskedStudy(spec, tables, tmp_path)
        study.run()
        return [site for site, own in study.warnings.items() if "differ by only a few" in " ".join(own)]

    tables = first_rows(cohort((60, 40, 3)), (0, 0, 1), x=9.0)
    assert (warned("x < 9"), warned("x > 0")) == (["south"], [])


def test_a_subgroup_that_only_has_as_many_rows_as_the_other_sites_is_fitted(tmp_path):
    tables = {name: rows.with_row_index() for name, rows in cohort((200, 90, 40, 30)).items()}
    tables["west"] = tables["west"].with_columns(index=pl.lit(0))
    wheres = {"early": {"where": "index < 100"}, "late": {"where": "index >= 100 OR index % 1000 BETWEEN 1 AND 45"}}
    results = masked_study({"mapper": {"kind": "glm", "formula": "y ~ x"}, "analyses": wheres}, tables, tmp_path)
    assert (results["early"].rows.used - 30, results["late"].rows.used) == (230, 229)
