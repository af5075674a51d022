"""`MultilevelVAR` against mlVAR on real diaries, and against the truth of simulated ones."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMParams, VCSpec

from benchmarks.common import read, timed
from gi_sklearn import MultilevelVAR

KEYS = {"subject": "id", "day": "day", "beep": "beep"}


def study(n_people, n_beeps, rng, d=6, missed=0.2, per_day=6, sizes=0.0):
    """Return a long table, the group's coefficients, and each person's.

    True arrows vary between people by 0.12, and the others by 0.03. Each morning starts afresh.
    """
    group = 0.3 * np.eye(d) + 0.2 * np.roll(np.diag((-1.0) ** np.arange(d)), 1, axis=0)
    own = group + np.where(group != 0, 0.12, 0.03) * rng.normal(size=(n_people, d, d))
    noise, days = np.linalg.cholesky(0.7 * np.eye(d) + 0.3), -(-n_beeps // per_day)
    rows = rng.normal(size=(per_day + 20, n_people, days, d)) @ noise.T
    for t in range(1, len(rows)):
        rows[t] += rows[t - 1] @ own.swapaxes(1, 2)
    rows = rows[20:] * np.exp(sizes * rng.normal(size=(n_people, 1, 1)))
    rows += (rng.normal(size=(n_people, d)) @ noise.T)[:, None]
    index = pd.MultiIndex.from_product(map(range, rows.shape[:3]), names=["beep", "id", "day"])
    table = pd.DataFrame(rows.reshape(-1, d), index).add_prefix("item ").reset_index()
    return table[rng.random(len(table)) >= missed], group, own


def pairs(table):
    """Return the centred rows that follow another, those before them, and their ids."""
    rows = table.dropna().set_index(["id", "day", "beep"]).sort_index()
    rows = rows - rows.groupby("id").transform("mean")
    before = rows.rename(lambda beep: beep + 1, level="beep")
    both = rows.index.intersection(before.index)
    return rows.loc[both].to_numpy(), before.loc[both].to_numpy(), both.get_level_values("id")


def pooled_score(early, late):
    """Return the mean log density of later rows under pooled least squares on centred people."""
    now, before, _ = pairs(early)
    coef, means = np.linalg.lstsq(before, now)[0], early.groupby("id").mean().iloc[:, 2:]
    rows = late.set_index(["id", "day", "beep"]).sub(means, level="id")
    past = rows.rename(lambda beep: beep + 1, level="beep").reindex(rows.index).to_numpy()
    first = np.isnan(past[:, 0])
    errors = (rows.to_numpy() - past @ coef)[~first]
    total = stats.multivariate_normal(cov=np.cov((now - before @ coef).T)).logpdf(errors).sum()
    return (total + stats.multivariate_normal(cov=np.cov(now.T)).logpdf(rows[first]).sum()) / len(
        rows
    )


def against_mlvar(quick):
    """The largest distance from each of mlVAR's networks, and the score of later days."""
    for name in ["0027", "0052", "0055", "fried"][: 1 if quick else None]:
        table, row = read(f"diary_{name}").dropna(), {"study": name}
        text = (Path(os.environ["GI_SKLEARN_DATA"]) / "diary_expected.json").read_text()
        model, expected = MultilevelVAR(**KEYS, random=False).fit(table), json.loads(text).get(name)
        eye = np.eye(len(model.items_))
        ours = model.coef_[0], model.contemporaneous_ - eye, model.between_ - eye
        for kind, x in zip(["temporal", "contemporaneous", "between"], ours, strict=True):
            row[kind] = np.abs(x - expected[kind]).max() if expected else ""
        later = table.groupby("id")["day"].rank(pct=True) > 2 / 3
        early, late = table[~later], table[later & table["id"].isin(table["id"][~later])]
        score = MultilevelVAR(**KEYS).fit(early).score(late)
        yield row | {"log-likelihood": score, "pooled": pooled_score(early, late)}


def coefficient_errors(n_people, n_beeps, rng):
    """Return the root mean squared error of each person's coefficients: ours, alone and pooled."""
    table, _, own = study(n_people, n_beeps, rng)
    now, before, ids = pairs(table)
    alone = [np.linalg.lstsq(before[ids == k], now[ids == k])[0].T for k in range(n_people)]
    ours = MultilevelVAR(**KEYS).fit(table).subject_coef_[:, 0]
    return [
        np.sqrt(np.mean((x - own) ** 2)) for x in (ours, alone, np.linalg.lstsq(before, now)[0].T)
    ]


def own_coefficients(quick):
    """The error of a person's coefficients, in 20 studies of six items with 20% of beeps missed."""
    rng = np.random.default_rng(0)
    for size in [(80, 60), (40, 150), (200, 30)]:
        errors = np.mean(
            [coefficient_errors(*size, rng) for _ in range(1 if quick else 20)], axis=0
        )
        row = dict(
            zip(["people", "beeps", "ours", "alone", "pooled"], [*size, *errors], strict=True)
        )
        yield row | {"gain": f"{1 - errors[0] / errors[1:].min():.0%}"}


def group_errors(n_people, n_beeps, runs, seed=0, **design):
    """Return the bias of the group's memory, ours and by centring, and four coverages."""
    rng, found = np.random.default_rng(seed), []
    for _ in range(runs):
        table, group, own = study(n_people, n_beeps, rng, d=4, **design)
        model, (now, before, _) = MultilevelVAR(**KEYS).fit(table), pairs(table)
        biases = [
            (x - group).diagonal().mean()
            for x in (model.coef_[0], np.linalg.lstsq(before, now)[0].T)
        ]
        # Four items that all have the correlation 0.3 have the partial correlation 0.3 / 1.6.
        tables = [
            (model.arrows_, group.T.ravel()),
            (model.links_, 3 / 16),
            (model.between_links_, 3 / 16),
        ]
        inside = [np.mean((x["lower"] < y) & (y < x["upper"])) for x, y in tables]
        errors = np.abs(model.subject_coef_[:, 0] - own) / model.subject_std_error_[:, 0]
        found.append([*biases, *inside, np.mean(errors < 1.96)])
    return np.mean(found, axis=0)


def group_arrows(quick):
    """The bias of the group's memory, and the coverage of 95% intervals, in 100 studies."""
    designs = [(200, 30, {}), (200, 30, {"per_day": 30, "missed": 0}), (40, 60, {})]
    designs += [(40, 150, {}), (80, 60, {"sizes": 0.4, "per_day": 3})]
    for n_people, n_beeps, design in designs:
        found = group_errors(n_people, n_beeps, 1 if quick else 100, **design)
        columns = ["bias", "by centring", "arrows", "links", "between", "own arrows"]
        row = {"people": n_people, "beeps": n_beeps, "design": design}
        yield row | dict(zip(columns, found, strict=True))


def mixed_lm(table, item):
    """Return statsmodels' fit of one equation, with independent random slopes on centred people."""
    now, before, ids = pairs(table)
    k, groups = before.shape[1], np.unique(ids)
    slopes = [[before[ids == x, j : j + 1] for x in groups] for j in range(k)]
    spec = VCSpec([str(j) for j in range(k)], [[["slope"]] * len(groups)] * k, slopes)
    model = MixedLM(now[:, item], before, np.asarray(ids), np.zeros((len(now), 0)), spec)
    start = MixedLMParams.from_components(np.zeros(k), np.zeros((0, 0)), vcomp=np.full(k, 0.01))
    return model.fit(start, method="lbfgs")


def cost(quick):
    """Seconds for a fit, and for statsmodels' MixedLM on all equations of the smallest study."""
    rng = np.random.default_rng(0)
    for n_people, d in [(40, 4)] if quick else [(40, 4), (300, 10), (1200, 10)]:
        table = study(n_people, 100, rng, d)[0]
        theirs = sum(timed(mixed_lm, table, j)[1] for j in range(d)) if n_people < 100 else ""
        ours = timed(MultilevelVAR(**KEYS).fit, table)[1]
        yield {"people": n_people, "items": d, "time (s)": ours, "MixedLM (s)": theirs}
