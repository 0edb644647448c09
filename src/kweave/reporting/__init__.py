"""Metrics, figures and HTML. A report needs nothing but a run's folder."""
