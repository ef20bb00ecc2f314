"""Reconciliation by the Kalman filter."""

from htsdl.reconciliation.kalman.reconciler import Kalman

__all__ = ["Kalman"]
