"""Each strategy's own rule, on populations small enough to work out by hand."""

from itertools import permutations

import numpy as np
import pytest

from ctbade_tune.search import DE, DESAP, EPSDE, JADE, JDE, PADE, CoDE, CTbADE, MDEpBX
from ctbade_tune.search.de.epsde import RECIPES
from ctbade_tune.search.evolution import Candidates


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def begin(strategy, rng, size=6, dimension=1, horizon=10):
    """Member i has fitness i. In one dimension a trial vector is its donor."""
    wide = np.full(dimension, 1e9)
    x = rng.random((size, dimension))
    return strategy.begun(x, np.arange(size, dtype=float), -wide, wide, horizon, rng)


def play(evolution, rng, wins, **genes):
    """The first members meet trials with these genes, and lose to them where `wins`."""
    targets = np.arange(len(wins))
    genes = {name: np.array(values, dtype=float) for name, values in genes.items()}
    candidates = Candidates(targets, evolution.x[targets] + 1, genes)
    evolution.select(candidates, np.where(wins, -1.0, 1e9), rng)


def assert_donors(evolution, rng, others, formula, turn=0):
    """Each donor for target 1 is `formula(F, r1, r2, ...)` for some distinct other members."""
    vectors, genes = evolution.breed(np.full(20, 1), turn, rng)
    pool = np.delete(evolution.x[:, 0], 1)
    for vector, scale in zip(vectors[:, 0], genes["F"], strict=True):
        assert any(abs(formula(scale, *r) - vector) < 1e-12 for r in permutations(pool, others))


def test_ctbade_breeds_from_the_best_at_the_tracks_f(rng):
    ctbade = begin(CTbADE(), rng)
    assert_donors(ctbade, rng, 2, lambda _, r1, r2: ctbade.x[0, 0] + 0.52 * (r1 - r2))


@pytest.mark.parametrize(("ties", "replaced"), [("replace", True), ("keep", False)])
def test_ctbade_ties(rng, ties, replaced):
    ctbade = begin(CTbADE(ties=ties), rng)
    ctbade.select(Candidates(np.array([2]), np.array([[7.0]]), {}), np.array([2.0]), rng)
    assert (ctbade.x[2, 0] == 7) == replaced


def test_de_is_rand_1(rng):
    assert_donors(begin(DE(), rng), rng, 3, lambda _, r1, r2, r3: r1 + 0.5 * (r2 - r3))


def test_jde_redraws_one_in_ten_and_keeps_only_winners(rng):
    jde = begin(JDE(), rng)
    _, genes = jde.breed(np.zeros(10_000, dtype=int), 0, rng)
    assert (genes["F"] != 0.5).mean() == pytest.approx(0.1, abs=0.01)
    assert (genes["CR"] != 0.9).mean() == pytest.approx(0.1, abs=0.01)
    assert 0.1 <= genes["F"].min() < 0.11 and genes["CR"].min() < 0.01
    play(jde, rng, [True, False], F=[0.2, 0.3], CR=[0.4, 0.6])
    assert (jde.F[:2].tolist(), jde.CR[:2].tolist()) == ([0.2, 0.5], [0.4, 0.9])


def test_code_has_three_mutations_and_three_settings(rng):
    assert_donors(begin(CoDE(), rng), rng, 3, lambda f, r1, r2, r3: r1 + f * (r2 - r3))
    code = begin(CoDE(), rng, dimension=40)
    for turn, crossed in enumerate([True, True, False]):
        vectors, genes = code.breed(np.zeros(100, dtype=int), turn, rng)
        assert set(zip(genes["F"], genes["CR"], strict=True)) == {(1, 0.1), (1, 0.9), (0.8, 0.2)}
        assert (vectors == code.x[0]).any() == crossed


def test_epsde_winners_keep_their_recipe_and_half_the_losers_copy_one(rng):
    epsde = begin(EPSDE(), rng, size=6000)
    assert set(RECIPES[1]) == {0.5, 0.9} and set(RECIPES[2]) == {0.1, 0.5, 0.9}
    epsde.recipes[0] = 7
    play(epsde, rng, np.arange(6000) == 0, recipe=epsde.recipes)
    assert epsde.recipes[0] == 7
    assert (epsde.recipes == 7).mean() == pytest.approx(1 / 2 + 1 / 24, abs=0.02)


def test_jade_means_follow_the_winners(rng):
    jade = begin(JADE(), rng)
    play(jade, rng, [True, True, False], F=[0.2, 0.8, 1.0], CR=[0.1, 0.3, 1.0])
    jade.end_generation(rng)
    assert (jade.mean_F, jade.mean_CR) == pytest.approx((0.45 + 0.068, 0.45 + 0.02))


def test_jade_mutations(rng):
    jade = begin(JADE(), rng)
    best, x = jade.x[:2, 0]
    assert_donors(jade, rng, 2, lambda f, r1, r2: x + f * (best - x) + f * (r1 - r2))
    jade.mutation = "rand-to-pbest"
    assert_donors(jade, rng, 3, lambda f, r1, r2, r3: r1 + f * (best - r1) + f * (r2 - r3))


@pytest.mark.parametrize("archive", [True, False])
def test_jade_archives_replaced_parents_and_breeds_from_them(rng, archive):
    jade = begin(JADE(archive=archive), rng)
    jade.x -= 1000
    for _ in range(2):
        play(jade, rng, [True] * 6, F=[0.5] * 6, CR=[0.5] * 6)
        jade.end_generation(rng)
    assert len(jade.replaced) == 6 * archive
    jade.x[:] = 0
    assert jade.breed(np.arange(6).repeat(9), 0, rng)[0].any() == archive


def test_mde_pbx_centres_move_toward_the_power_mean(rng):
    steps = []
    for _ in range(300):
        mde = begin(MDEpBX(), rng)
        play(mde, rng, [True, True, False], F=[1.0, 0.25, 0.1], CR=[0.0, 0.25, 1.0])
        mde.end_generation(rng)
        steps.append([mde.mean_F - 0.5, mde.mean_CR - 0.6])
    shares = np.array(steps) / [0.5625 ** (2 / 3) - 0.5, 0.0625 ** (2 / 3) - 0.6]
    assert shares.min() >= 0 and shares.max(axis=0) == pytest.approx([0.2, 0.1], abs=0.003)


def test_mde_pbx_crosses_with_ever_fewer_of_the_best(rng):
    mde = begin(MDEpBX(), rng, size=20, dimension=30)
    for generation, mates in [(1, 10), (6, 5), (10, 1)]:
        mde.generation = generation
        vectors, _ = mde.breed(np.full(400, 19), 0, rng)
        assert [i for i in range(20) if (vectors == mde.x[i]).sum() > 100] == list(range(mates))


def test_mde_pbx_leader_is_the_best_of_a_random_group(rng):
    # A group of 3 in 20 holds the best with chance 3/20, and one of the best two with 1 - 816/1140.
    assert begin(MDEpBX(), rng, size=20)._rank_cdf[:2] == pytest.approx([0.15, 1 - 816 / 1140])


def test_p_ade_parameters_follow_time_and_standing(rng):
    p_ade = begin(PADE(), rng)
    _, early = p_ade.breed(np.array([0, 5]), 0, rng)
    p_ade.generation = 11
    _, late = p_ade.breed(np.array([0, 5]), 0, rng)
    expected = {"W": [0.5, 0.9, 0.1, 0.5], "K": [0.3, 0.6, 0.6, 0.9], "F": [0.9, 0.6, 0.6, 0.3]}
    for name, values in (expected | {"CR": expected["W"]}).items():
        assert [*early[name], *late[name]] == pytest.approx(values)


def test_p_ade_good_members_drop_the_pull_and_poor_ones_the_memory(rng):
    p_ade = begin(PADE(), rng, size=10)
    p_ade.x[:], p_ade.previous[:] = 0, 100
    p_ade.x[0] = 1e-6
    vectors, genes = p_ade.breed(np.tile([1, 5, 9], 30), 0, rng)
    assert vectors[:3, 0] == pytest.approx([100 * genes["F"][0], 100 * genes["F"][1], 0], abs=1e-5)
    p_ade.previous[:] = 0
    assert np.median(p_ade.breed(np.full(30, 1), 0, rng)[0]) == 0
    assert p_ade.breed(np.full(30, 9), 0, rng)[0].min() > 0
    play(p_ade, rng, [True, False])
    assert p_ade.previous[:2, 0].tolist() == [1e-6, 0]


@pytest.mark.parametrize(
    ("sizing", "gene", "size"),
    [("abs", 23.4, 23), ("abs", 15, 15), ("abs", 999, 40), ("rel", 0.25, 25), ("rel", -0.5, 10)],
)
def test_desap_resizes_by_its_gene_and_keeps_its_first_members(rng, sizing, gene, size):
    desap = begin(DESAP(sizing=sizing), rng, size=20)
    before = desap.x.copy()
    desap.genes[:, 2] = gene
    desap.end_generation(rng)
    assert desap.size == size and (desap.x[:20] == before[:size]).all()
    assert desap.fitness[20:].tolist() == list(range(size - 20))


def test_desap_members_obey_their_own_rates(rng):
    desap = begin(DESAP(), rng, dimension=8)
    assert desap.start_size(8, 50) == 80
    desap.genes[:3, :2] = [[0, 0], [1, 0], [0, 1]]
    changed = desap.breed(np.arange(3), 0, rng)[0] != desap.x[:3]
    assert changed.sum(axis=1).tolist() == [1, 8, 8]
    play(desap, rng, [True, False], CR=[0.3, 0.4], mutation_rate=[0.5, 0.6], size_gene=[7, 8])
    assert desap.genes[0].tolist() == [0.3, 0.5, 7] and desap.genes[1, 0] == 1
