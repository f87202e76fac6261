"""The observations of an analysis, as Gaussian terms: with predictions as further columns, compared and screened."""
