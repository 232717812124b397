"""Seeded synthetic classification sets, made a few rows at a time."""

import json
import os
from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import fft, sparse

from mpibcd.data.info import DataInfo
from mpibcd.data.labels import LabelMap
from mpibcd.data.matrix import Matrix, chosen_dtype, row_ranges
from mpibcd.data.store.output import SplitWriter, partial_file, require_space, seal
from mpibcd.errors import InputError
from mpibcd.memory import BYTES_A_FEATURE, require_memory
from mpibcd.outputs import check_output
from mpibcd.progress import Progress

#: The variance of the dominant direction, against 1 for all others together. Scaling rows to unit
#: length then leaves it about 0.38 of the whole, as in Epsilon.
DOMINANT_VARIANCE = 1.25
#: The spread of the true margins. Under logistic noise it makes the best accuracy about 90%.
MARGIN_SPREAD = 5.3

_MODEL, _PILOT, _TRAIN, _TEST = range(4)


class DenseModel:
    """Unit rows with one dominant direction and a power-law tail, in a rotated basis."""

    def __init__(self, features: int, random: np.random.Generator) -> None:
        self.entries_a_row = features
        tail = 1 / (np.arange(1, features) + 8.0)
        self._spread = np.sqrt(np.concatenate([[DOMINANT_VARIANCE], tail / tail.sum()]))
        self._order = random.permutation(features)
        self._signs = random.choice([-1.0, 1.0], (2, features))
        # Large coefficients on weak directions, so that a solver must fit those too.
        coefficients = random.standard_normal(features) / np.sqrt(self._spread)
        coefficients[0] = 1 / np.sqrt(self._spread[0])
        self.truth = self._rotate(coefficients)

    def _rotate(self, rows: NDArray[np.float64]) -> NDArray[np.float64]:
        """A random orthogonal map that costs m log m a row and needs no m × m matrix."""
        mixed = fft.dct(rows * self._signs[0], norm="ortho", overwrite_x=True)
        mixed = mixed.take(self._order, axis=-1) * self._signs[1]
        return fft.dct(mixed, norm="ortho", overwrite_x=True)

    def draw(self, count: int, random: np.random.Generator) -> Matrix:
        """`count` rows."""
        rows = random.standard_normal((count, len(self._spread))) * self._spread
        rows /= np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None]
        return self._rotate(rows)


class FactorRows:
    """Unit rows of one strong factor, five weak ones and independent noise, as in Epsilon.

    The strong factor's loadings have heavy tails, so it leaves some columns almost no noise. The
    constants were fitted to 200 real rows. The labels are a guess, and ignore that factor.
    """

    def __init__(self, features: int, random: np.random.Generator) -> None:
        self.entries_a_row = features
        weak = random.normal(0, 0.36, (5, features)) * (random.random(features) < 0.15)
        variance = 1 + np.square(weak).sum(axis=0)
        strong = 0.83 * np.sqrt(variance) * random.standard_cauchy(features)
        self._noise = 1 / np.sqrt(variance + 0.19 * strong**2)
        self._loadings = np.vstack([strong, weak]) * self._noise
        effects = random.standard_normal(features) * np.where(weak.any(axis=0), 1.0, 0.1)
        if features > 1:  # the strong factor's terms must cancel in the margins
            shares = strong / (1 + strong**2)
            effects -= shares * (effects @ strong) / (shares @ strong)
        self.truth = effects / self._noise

    def draw(self, count: int, random: np.random.Generator) -> Matrix:
        """`count` rows."""
        factors = random.standard_normal((count, len(self._loadings)))
        factors[:, 0] = 1.0 - random.gamma(4.0, 0.4, count)  # skewed, mean -0.6 and spread 0.8
        rows = random.standard_normal((count, len(self._noise))) * self._noise
        rows += factors @ self._loadings
        rows /= np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None]
        return rows


#: What `--like` can name.
LIKENESSES = {"epsilon": FactorRows}


class SparseModel:
    """Unit rows of `nonzeros` positive values, in columns as unevenly used as words are."""

    def __init__(self, features: int, nonzeros: int, random: np.random.Generator) -> None:
        self.entries_a_row = nonzeros
        self._columns = random.permutation(features)
        self.truth = np.empty(features)
        # Common columns matter most, or there would be nothing to learn from a finite sample.
        strength = (np.arange(features) + 10.0) ** -0.25
        self.truth[self._columns] = random.standard_normal(features) * strength
        # Values are positive, so the classes are only even once the mean margin is taken away.
        sample = self.draw(max(50, 200_000 // nonzeros), random)
        self.truth -= (sample @ self.truth).sum() / sample.sum()

    def draw(self, count: int, random: np.random.Generator) -> Matrix:
        """`count` rows."""
        features, nonzeros = len(self._columns), self.entries_a_row
        # Sorted draws from Zipf's law, each moved up by its position, which makes them distinct.
        draws = (features - nonzeros + 2.0) ** random.random((count, nonzeros)) - 1
        ranks = np.sort(np.minimum(draws.astype(np.int64), features - nonzeros), axis=1)
        columns = np.sort(self._columns[ranks + np.arange(nonzeros)], axis=1)
        values = random.lognormal(0, 0.5, (count, nonzeros))
        values /= np.linalg.norm(values, axis=1, keepdims=True)
        indptr = np.arange(count + 1) * nonzeros
        index = np.int32 if features < 2**31 else np.int64
        arrays = values.ravel(), columns.ravel().astype(index), indptr.astype(index)
        return sparse.csr_array(arrays, (count, features))


class Synthetic:
    """A seeded distribution of labelled rows. `truth`, shape (features,), gives their log-odds."""

    def __init__(
        self, features: int, seed: int = 0, nonzeros: int | None = None, like: str | None = None
    ) -> None:
        _require_count("--features", features, 1)
        _require_count("--seed", seed, 0)
        require_memory(features * BYTES_A_FEATURE, f"{features:,} features", "ask for fewer")
        self._seed = seed
        self._model: DenseModel | FactorRows | SparseModel
        if like is not None:
            if like not in LIKENESSES:
                raise InputError(f"--like must be {' or '.join(LIKENESSES)}, not {like!r}")
            if nonzeros is not None:
                raise InputError(f"--like {like} makes dense rows, so it takes no --nonzeros")
            self._model = LIKENESSES[like](features, self._random(_MODEL))
        elif nonzeros is None:
            self._model = DenseModel(features, self._random(_MODEL))
        else:
            _require_count("--nonzeros", nonzeros, 1)
            if nonzeros > features:
                raise InputError(f"--nonzeros {nonzeros} is more than the {features} features")
            self._model = SparseModel(features, nonzeros, self._random(_MODEL))
        count = min(4000, max(50, 4_000_000 // self._model.entries_a_row))
        pilot = np.concatenate([rows @ self._model.truth for rows in self._draw(count, _PILOT)])
        spread = np.sqrt(np.mean(pilot**2))
        self.truth = self._model.truth * MARGIN_SPREAD / (spread or 1.0)

    def _random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, *stream])

    def _draw(self, rows: int, stream: int) -> Iterator[Matrix]:
        for number, part in enumerate(row_ranges(rows, self._model.entries_a_row)):
            yield self._model.draw(part.stop - part.start, self._random(stream, number + 1))

    def batches(self, rows: int, test: bool = False) -> Iterator[tuple[Matrix, NDArray[Any]]]:
        """`rows` training or test rows in float64, with their labels of ±1."""
        stream = _TEST if test else _TRAIN
        noise = self._random(stream)
        for matrix in self._draw(rows, stream):
            margins = matrix @ self.truth
            yield matrix, np.where(margins + noise.logistic(size=len(margins)) > 0, 1.0, -1.0)


def _require_count(flag: str, value: Any, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{flag} must be a whole number of at least {least}, not {value!r}")


def synthetic_arrays(
    rows: int,
    features: int,
    seed: int = 0,
    *,
    nonzeros: int | None = None,
    like: str | None = None,
    dtype: Any = "float32",
) -> tuple[Matrix, NDArray[np.float64]]:
    """The X (rows, features) and y (rows,) that `synthesize` would write."""
    _require_count("--rows", rows, 2)
    batches = Synthetic(features, seed, nonzeros, like).batches(rows)
    pieces, labels = zip(*((X.astype(dtype), y) for X, y in batches), strict=True)
    matrix = sparse.vstack(pieces, format="csr") if nonzeros else np.concatenate(pieces)
    return matrix, np.concatenate(labels)


def synthesize(
    output: str | os.PathLike[str],
    rows: int,
    features: int,
    seed: int = 0,
    *,
    test_rows: int = 0,
    nonzeros: int | None = None,
    like: str | None = None,
    dtype: DTypeLike = "float32",
    force: bool = False,
    quiet: bool = True,
) -> DataInfo:
    """Write a prepared file: dense, perhaps `like` a real set, or with `nonzeros` a row, sparse."""
    _require_count("--rows", rows, 2)
    _require_count("--test-rows", test_rows, 0)
    path, precision = os.fspath(output), chosen_dtype(dtype, np.float32)
    folder = check_output(path, force, hdf5=True)
    source = Synthetic(features, seed, nonzeros, like)
    row_bytes = nonzeros * (precision.itemsize + 8) if nonzeros else features * precision.itemsize
    require_space(folder, (rows + test_rows) * (row_bytes + 8))
    splits = {"/": rows, "test": test_rows} if test_rows else {"/": rows}
    fingerprints, done, positives = [], 0, 0
    with partial_file(path) as partial, Progress("writing", "rows", quiet) as progress:
        file = partial.file
        for split, count in splits.items():
            group = file.require_group(split)
            writer = SplitWriter(group, (count, features), precision, bool(nonzeros))
            for matrix, labels in source.batches(count, test=split == "test"):
                writer.add(matrix, labels)
                positives += int((labels > 0).sum()) if split == "/" else 0
                progress(done := done + len(labels), done / (rows + test_rows))
            fingerprints.append(writer.finish())
        recipe = {"seed": int(seed), "nonzeros": int(nonzeros or 0)}
        file.attrs["generator"] = json.dumps(recipe | ({"like": like} if like else {}))
        info = DataInfo(
            path=path,
            fingerprint=fingerprints[0],
            rows=rows,
            features=features,
            sparse=bool(nonzeros),
            labels=LabelMap(("-1",), ("1",), (int(rows) - positives, positives)),
            synthetic=True,
        )
        info = seal(file, path, info)
        partial.publish(force)
    return info
