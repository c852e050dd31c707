import numpy as np
import pytest

from tumor_firedrake.shapes import Balls, Cassini, Field, FourFinger, Mask, Superellipse
from tumor_firedrake.support.errors import InputError

EPSILON = 0.3
WIDTH = np.sqrt(2) * EPSILON


def mask_of(test, shape, bounds=True):
    """The mask of the pixels of [−1, 1]^d whose centres pass the test."""
    size = 2 / np.array(shape)
    affine = np.diag([*size, 1])
    affine[:-1, -1] = size / 2 - 1
    centres = np.moveaxis(np.indices(shape), 0, -1) * size + size / 2 - 1
    return Mask(test(centres), affine, ([-1] * len(shape), [1] * len(shape)) if bounds else None)


@pytest.mark.parametrize(
    "shape, point, level",
    [
        (Balls([[1, 2]], [0.5]), [1.6, 2.8], -0.5),
        (Superellipse(), [1, -1], 2 - 2**0.4),
        (Superellipse(1.5), [1, -1, 1], 1.5 - 3**0.4),
        (FourFinger(), [2, 2], 3 - 8**0.5),
        (FourFinger(), [0, 1], 0.4),
        (Cassini(), [2, 1], (2.05**4 - 17) / 2.05**2),
        (Cassini(), [2, 0.6, 0.8], (2.05**4 - 17) / 2.05**2),
    ],
)
def test_formulas(shape, point, level):
    assert shape.profile(np.array([point], float), EPSILON) == pytest.approx(np.tanh(level / WIDTH))


def test_balls_add_their_profiles():
    u = Balls([[0, 0], [2, 0]], [0.5, 1]).profile(np.array([[0.75, 0.0]]), EPSILON)
    assert u == pytest.approx(1 - 2 * np.tanh(0.25 / WIDTH))


@pytest.mark.parametrize("far_balls", [0, 40])  # many balls are summed in another way
def test_overlapping_balls_make_their_union(far_balls):
    centers = [[-0.25, 0], [0.25, 0]] + [[10 + i, 0] for i in range(far_balls)]
    x = np.linspace(-1, 1, 801)
    points = np.stack(np.meshgrid(x, x), axis=-1).reshape(-1, 2)
    u = Balls(centers, [0.5] * len(centers)).profile(points, 0.005)
    lens = (2 * np.pi / 3 - np.sqrt(3) / 2) / 4
    assert u.max() == 1
    assert (1 + u).sum() / 2 * (x[1] - x[0]) ** 2 == pytest.approx(np.pi / 2 - lens, rel=1e-3)


@pytest.mark.parametrize(
    "shape, dimension",
    [
        (Balls([[0, 0], [3, 1]], [0.5, 1]), 2),
        (Balls([[0, 1, 2]], [0.5]), 3),
        (Superellipse(), 3),
        (FourFinger(), 2),
        (Cassini(), 3),
        (Cassini(2, 1), 2),
    ],
)
def test_seeds_lie_on_the_interface(shape, dimension):
    seeds = shape.seeds(dimension)
    assert len(seeds) >= 64
    assert shape.profile(seeds, 0.02) == pytest.approx(0, abs=1e-9)
    shape.check([0] * dimension, [5] * dimension)  # A quadrant or octant cuts it.


@pytest.mark.parametrize(
    "shape, lower, upper, message",
    [
        (Balls([[0, 0], [1.3, 1.3]], [0.2, 0.4]), [-1, -1], [1, 1], r"\(1.3, 1.3\) lies outside"),
        (Balls([[0, 0]], [15]), [-1, -1], [1, 1], "covers the whole domain"),
        (Balls([[0, 0]], [0.5]), [-1] * 3, [1] * 3, "2 coordinates"),
        (Cassini(), [4, 4], [5, 5], "cassini shape lies outside"),
        (Superellipse(), [-1, -1], [1, 1], "covers the whole domain"),
        (FourFinger(), [-4] * 3, [4] * 3, "four_finger shape has 2 dimensions"),
    ],
)
def test_check_refuses(shape, lower, upper, message):
    with pytest.raises(InputError, match=message):
        shape.check(lower, upper)


def test_field_runs_from_corner_to_corner():
    x, y = np.meshgrid(np.linspace(1, 3, 5), np.linspace(-1, 0, 3), indexing="ij")
    field = Field(0.6 * x + 0.3 * y - 1, [1, -1], [3, 0])
    points = np.array([[1, -1], [3, 0], [1.7, -0.15]])
    assert field.profile(points, EPSILON) == pytest.approx(points @ [0.6, 0.3] - 1)
    assert field.seeds(2) @ [0.6, 0.3] == pytest.approx(1)


@pytest.mark.parametrize("shape", [(32, 32), (200, 40), (80, 80, 20)])
def test_mask_gives_a_signed_distance(shape):
    centre, pixel = np.array([0.11, -0.07, 0.03])[: len(shape)], 2 / min(shape)
    mask = mask_of(lambda x: np.linalg.norm(x - centre, axis=-1) < 0.5, shape)
    points = np.random.default_rng(0).uniform(-1.2, 1.2, (20_000, len(shape)))
    exact = 0.5 - np.linalg.norm(points - centre, axis=1)
    error = mask.distance(points) - exact
    assert np.abs(error).max() < 0.7 * pixel
    assert abs(error[np.abs(exact) < pixel].mean()) < 0.05 * pixel
    assert mask.profile(points, 0.05) == pytest.approx(
        np.tanh((exact + error) / (0.05 * np.sqrt(2))), abs=1e-9
    )
    # The interface has the same width all round, even where a pixel is much wider than ε.
    seeds = mask.seeds(len(shape))
    rays = (seeds - centre) / np.linalg.norm(seeds - centre, axis=1, keepdims=True)
    slope = (mask.distance(seeds - 0.01 * rays) - mask.distance(seeds + 0.01 * rays)) / 0.02
    assert np.percentile(slope, [10, 90]) == pytest.approx(1, abs=0.15)


def test_mask_keeps_every_pixel_on_its_side():
    inside = np.random.default_rng(1).random((24, 18)) < 0.4
    mask = Mask(inside, np.diag([0.1, 0.3, 1]))
    assert np.array_equal(mask.profile(mask.points(), 0.02) > 0, inside.ravel())


def test_mask_keeps_the_width_of_a_thin_line():
    inside = np.zeros((30, 30), bool)
    inside[5:25, 12] = True
    distance = Mask(inside, np.eye(3)).distance(np.array([[15.0, 12.0], [15.0, 14.0]]))
    assert distance == pytest.approx([0.5, -1.5], abs=0.1)


def test_mask_has_an_interface_at_its_edge_only_inside_the_domain():
    def half_disc(x):
        return np.linalg.norm(x - [-1, 0], axis=-1) < 0.6

    edge = np.array([[-1.0, 0.0]])
    assert mask_of(half_disc, (40, 40)).distance(edge) == pytest.approx(0.6, abs=0.03)
    assert mask_of(half_disc, (40, 40), bounds=False).distance(edge) == pytest.approx(0, abs=0.01)
