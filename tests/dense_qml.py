"""QML's estimating equations and their sandwiches, from n × n matrices."""

import numpy as np
import pandas as pd

from tests.helpers import dense_weights, dummies, jacobian, pinv, previous_period, row_normalised


class Dense:
    """On every unit in every period. A row outside the sample has a dummy of its own, and an absent one no links."""

    def __init__(self, data, fit, effects=("unit", "time"), row_weights=None, slopes=(), by_unit=False):
        """``slopes`` holds pairs of a category and a column."""
        table = data.panel.frame.set_index(["time", "unit"])
        frame = table.reindex(pd.MultiIndex.from_product(table.index.levels)).reset_index()
        is_present = frame["y"].notna().to_numpy()
        self.frame = frame = frame.fillna(1.0)
        self.by_unit = by_unit
        self.roots = np.sqrt(frame[row_weights].to_numpy()) if row_weights else np.ones(len(frame))
        self.W = (
            row_normalised(dense_weights(data.weights.to_sparse(), frame, False) * is_present) * is_present[:, None]
        )
        L = previous_period(frame)
        lags = {"W(y)": self.W, "L(y)": L, "W(L(y))": row_normalised(self.W * (L @ is_present)) @ L}
        self.has_error = "rho[W]" in fit.params
        self.names = [name for name in fit.params.index if name != "rho[W]"]
        self.lags = [lags.get(name, 0 * L) for name in self.names]
        self.identity = np.eye(len(frame))
        outside = ~pd.MultiIndex.from_frame(frame[["unit", "time"]]).isin(fit.resids.index)
        sloped = [dummies(frame[category]) * frame[[column]].to_numpy() for category, column in slopes]
        self.effects = np.column_stack(
            [self.identity[:, outside], *(dummies(frame[name]) for name in effects), *sloped]
        )
        self.y = frame["y"].to_numpy()
        given = frame.assign(Intercept=1.0)
        self.z = np.column_stack([lags[name] @ self.y if name in lags else given[name] for name in self.names])

    def parts(self, point):
        """Q, the residuals, the whitened regressors less t e, the matrices QG, and each row's t."""
        delta = point[: len(self.names)]
        B = self.roots[:, None] * (self.identity - self.has_error * point[-1] * self.W)
        Q = self.identity - B @ self.effects @ pinv(B @ self.effects)
        inverse = np.linalg.inv(B @ (self.identity - np.tensordot(delta, self.lags, 1)))
        e = Q @ B @ (self.y - self.z @ delta)
        forms = [Q @ B @ lag @ inverse for lag in self.lags]
        columns = Q @ B @ self.z
        if self.has_error:
            forms.append(Q @ (self.roots[:, None] * self.W) @ np.linalg.inv(B) @ Q)
            columns = np.c_[columns, forms[-1] @ e]
        members = dummies(self.frame["unit"] * self.by_unit)
        traces = np.diagonal(forms, axis1=1, axis2=2) @ members
        shares = members @ (traces / np.maximum(Q.diagonal() @ members, 1e-6)).T
        return Q, e, columns - e[:, None] * shares, np.array(forms), shares

    def row_scores(self, point):
        _, e, columns, _, _ = self.parts(point)
        return columns * e[:, None]

    def scores(self, point):
        return self.row_scores(point).sum(0)

    def newton_step(self, point):
        return np.linalg.solve(jacobian(self.scores, point), self.scores(point))

    def covariance(self, point):
        """For errors of one variance."""
        Q, e, columns, forms, shares = self.parts(point)
        forms = forms - shares[0, :, None, None] * Q
        variance = e @ e / Q.trace()
        inverse = np.linalg.inv(jacobian(self.scores, point))
        middle = variance * columns.T @ columns + variance**2 * np.einsum("aij,bji->ab", forms, forms)
        return inverse @ middle @ inverse.T

    def clustered(self, point, labels):
        """From each cluster's leave-out step, and the errors that clusters have in each other's scores."""
        members = dummies(labels)
        own = -jacobian(lambda moved: members.T @ self.row_scores(moved), point)
        total = own.sum(0)
        moves = np.linalg.solve(total - own, (members.T @ self.row_scores(point))[..., None])[..., 0]
        _, e, _, forms, _ = self.parts(point)
        errors = members * e[:, None]
        pairs = errors.T @ forms @ errors * (1 - np.eye(members.shape[1]))
        inverse = np.linalg.inv(total)
        return moves.T @ moves + inverse @ np.einsum("aij,bji->ab", pairs, pairs) @ inverse.T
