"""Figures from the tables of Lange (2024). Triples run over windows of 250, 1,000 and 2,500."""

# fmt: off
# The infeasible mode estimator's filtered and smoothed mean absolute errors.
MODE_MAE = {
    "Poisson": (0.283, 0.222),
    "NegativeBinomial": (0.3, 0.236),
    "Exponential": (0.286, 0.222),
    "Gamma": (0.259, 0.201),
    "Weibull": (0.264, 0.204),
    "GaussianVolatility": (0.337, 0.266),
    "StudentTVolatility": (0.352, 0.28),
    "GaussianDependence": (0.288, 0.24),
    "StudentTDependence": (0.295, 0.247),
    "StudentT": (0.159, 0.126),
}
# The Bellman filter's errors, relative to those.
FILTERED = {
    "Poisson": (1.145, 1.015, 1.001),
    "NegativeBinomial": (1.159, 1.018, 1.005),
    "Exponential": (1.128, 1.013, 1.002),
    "Gamma": (1.158, 1.023, 1.007),
    "Weibull": (1.117, 1.012, 1.001),
    "GaussianVolatility": (1.198, 1.023, 1.005),
    "StudentTVolatility": (1.231, 1.038, 1.012),
    "GaussianDependence": (1.291, 1.056, 1.018),
    "StudentTDependence": (1.301, 1.063, 1.022),
    "StudentT": (1.059, 1.014, 1.003),
}
# The same for the smoother.
SMOOTHED = {
    "Poisson": (1.118, 1.02, 1.013),
    "NegativeBinomial": (1.139, 1.018, 1.009),
    "Exponential": (1.099, 1.021, 1.016),
    "Gamma": (1.168, 1.04, 1.024),
    "Weibull": (1.096, 1.026, 1.021),
    "GaussianVolatility": (1.196, 1.033, 1.022),
    "StudentTVolatility": (1.247, 1.047, 1.024),
    "GaussianDependence": (1.359, 1.056, 1.018),
    "StudentTDependence": (1.379, 1.064, 1.021),
    "StudentT": (1.035, 1.017, 1.015),
}
# Percent coverage of two standard deviations: predicted, filtered and smoothed.
COVERAGE = {
    "Poisson": ((90.2, 90.6, 92.5), (94.7, 94.8, 94.7), (95.2, 95.3, 94.9)),
    "NegativeBinomial": ((89.5, 89.7, 91.7), (94.3, 94.3, 94.3), (94.9, 94.9, 94.6)),
    "Exponential": ((90.8, 91.1, 93.4), (95.4, 95.4, 95.5), (95.8, 95.8, 95.5)),
    "Gamma": ((90.8, 90.9, 92.1), (95.2, 95.2, 94.9), (95.7, 95.7, 95.3)),
    "Weibull": ((92.4, 92.6, 94.3), (95.6, 95.6, 95.5), (96.0, 95.9, 95.5)),
    "GaussianVolatility": ((88.1, 88.4, 90.8), (95.3, 95.3, 95.5), (96.1, 96.0, 95.8)),
    "StudentTVolatility": ((88.4, 88.4, 90.5), (94.5, 94.5, 94.7), (95.4, 95.3, 95.2)),
    "GaussianDependence": ((73.9, 74.0, 75.7), (90.5, 90.6, 91.2), (93.1, 93.1, 93.1)),
    "StudentTDependence": ((71.9, 71.9, 73.5), (90.4, 90.4, 91.2), (93.0, 93.1, 93.4)),
    "StudentT": ((93.1, 93.5, 94.7), (94.9, 95.0, 95.2), (95.1, 95.1, 95.3)),
}
# The Kalman filter's relative filtered and smoothed errors, for the long window.
KALMAN = {
    "GaussianVolatility": (1.23, 1.221),
    "StudentTVolatility": (1.275, 1.366),
    "StudentT": (1.122, 1.129),
}
# The particle filter's and NAIS's relative filtered errors, for the long window.
SIMULATED = {
    "Poisson": (1.002, 1.003),
    "NegativeBinomial": (1.006, 1.007),
    "Exponential": (1.003, 1.003),
    "Gamma": (1.007, 1.007),
    "Weibull": (1.001, 1.001),
    "GaussianVolatility": (1.005, 1.005),
    "StudentTVolatility": (1.009, 1.01),
    "GaussianDependence": (1.016, 1.016),
    "StudentTDependence": (1.022, 1.022),
    "StudentT": (1.0, None),
}
# Each parameter's average estimate and its RMSE, from 250 observations.
SHORT = {
    "Poisson": [(-0.016, 0.088), (0.932, 0.132), (0.182, 0.083)],
    "NegativeBinomial": [(-0.019, 0.095), (0.925, 0.147), (0.194, 0.123), (0.205, 0.138)],
    "Exponential": [(-0.006, 0.033), (0.943, 0.07), (0.18, 0.07)],
    "Gamma": [(0.002, 0.041), (0.944, 0.072), (0.175, 0.062), (1.541, 0.16)],
    "Weibull": [(0.005, 0.041), (0.939, 0.079), (0.188, 0.075), (1.225, 0.08)],
    "GaussianVolatility": [(0.0, 0.068), (0.905, 0.2), (0.202, 0.119)],
    "StudentTVolatility": [(-0.01, 0.113), (0.87, 0.261), (0.249, 0.198), (0.063, 0.069)],
    "GaussianDependence": [(0.082, 0.103), (0.916, 0.102), (0.124, 0.09)],
    "StudentTDependence": [(0.148, 0.321), (0.854, 0.303), (0.136, 0.128), (0.1, 0.031)],
    "StudentT": [(0.0, 0.016), (0.965, 0.027), (0.131, 0.028), (0.433, 0.061), (0.237, 0.121)],
}
# Each parameter's average estimate and its RMSE, from 1,000 observations.
MEDIUM = {
    "Poisson": [(-0.007, 0.01), (0.974, 0.013), (0.155, 0.023)],
    "NegativeBinomial": [(-0.004, 0.008), (0.976, 0.012), (0.152, 0.027), (0.236, 0.058)],
    "Exponential": [(-0.007, 0.01), (0.972, 0.014), (0.162, 0.027)],
    "Gamma": [(0.007, 0.01), (0.973, 0.013), (0.159, 0.023), (1.51, 0.07)],
    "Weibull": [(0.009, 0.012), (0.971, 0.015), (0.163, 0.027), (1.209, 0.037)],
    "GaussianVolatility": [(0.007, 0.01), (0.97, 0.019), (0.169, 0.04)],
    "StudentTVolatility": [(0.004, 0.01), (0.969, 0.023), (0.173, 0.059), (0.083, 0.045)],
    "GaussianDependence": [(0.028, 0.024), (0.972, 0.023), (0.101, 0.033)],
    "StudentTDependence": [(0.034, 0.059), (0.966, 0.063), (0.107, 0.044), (0.102, 0.017)],
    "StudentT": [(0.0, 0.005), (0.979, 0.007), (0.129, 0.023), (0.431, 0.033), (0.246, 0.094)],
}
# Each parameter's average estimate and its RMSE, from 2,500 observations.
LONG = {
    "Poisson": [(-0.007, 0.008), (0.977, 0.007), (0.153, 0.014)],
    "NegativeBinomial": [(-0.004, 0.005), (0.979, 0.006), (0.149, 0.015), (0.239, 0.036)],
    "Exponential": [(-0.007, 0.008), (0.976, 0.008), (0.158, 0.017)],
    "Gamma": [(0.007, 0.008), (0.976, 0.007), (0.158, 0.015), (1.507, 0.043)],
    "Weibull": [(0.009, 0.01), (0.975, 0.008), (0.16, 0.018), (1.207, 0.023)],
    "GaussianVolatility": [(0.007, 0.008), (0.975, 0.01), (0.166, 0.026)],
    "StudentTVolatility": [(0.005, 0.006), (0.975, 0.01), (0.162, 0.031), (0.089, 0.03)],
    "GaussianDependence": [(0.021, 0.009), (0.979, 0.008), (0.095, 0.02)],
    "StudentTDependence": [(0.022, 0.01), (0.977, 0.01), (0.098, 0.023), (0.103, 0.012)],
    "StudentT": [(0.0, 0.004), (0.979, 0.005), (0.139, 0.013), (0.453, 0.025), (0.277, 0.066)],
}
# The same for the particle filter, from 2,500 observations.
PARTICLE = {
    "Poisson": [(0.0, 0.003), (0.978, 0.006), (0.152, 0.014)],
    "NegativeBinomial": [(0.0, 0.003), (0.977, 0.007), (0.152, 0.016), (0.248, 0.031)],
    "Exponential": [(0.0, 0.003), (0.978, 0.007), (0.151, 0.014)],
    "Gamma": [(0.0, 0.004), (0.977, 0.006), (0.152, 0.013), (1.501, 0.043)],
    "Weibull": [(0.0, 0.003), (0.978, 0.006), (0.152, 0.013), (1.2, 0.021)],
    "GaussianVolatility": [(0.0, 0.004), (0.977, 0.008), (0.152, 0.018)],
    "StudentTVolatility": [(0.0, 0.004), (0.977, 0.008), (0.153, 0.021), (0.1, 0.01)],
    "GaussianDependence": [(0.024, 0.011), (0.977, 0.01), (0.103, 0.024)],
    "StudentTDependence": [(0.025, 0.013), (0.975, 0.013), (0.106, 0.029), (0.1, 0.006)],
    "StudentT": [(0.0, 0.003), (0.978, 0.005), (0.151, 0.008), (0.451, 0.027), (0.332, 0.024)],
}
# And for NAIS.
NAIS = {
    "Poisson": [(0.0, 0.003), (0.978, 0.006), (0.149, 0.013)],
    "NegativeBinomial": [(0.0, 0.003), (0.979, 0.006), (0.145, 0.015), (0.287, 0.049)],
    "Exponential": [(0.0, 0.003), (0.978, 0.007), (0.151, 0.014)],
    "Gamma": [(0.0, 0.004), (0.977, 0.006), (0.152, 0.013), (1.501, 0.043)],
    "Weibull": [(0.0, 0.003), (0.978, 0.006), (0.152, 0.013), (1.2, 0.021)],
    "GaussianVolatility": [(0.0, 0.004), (0.977, 0.008), (0.152, 0.018)],
    "StudentTVolatility": [(0.0, 0.004), (0.977, 0.008), (0.153, 0.022), (0.097, 0.023)],
    "GaussianDependence": [(0.024, 0.011), (0.977, 0.01), (0.103, 0.024)],
    "StudentTDependence": [(0.025, 0.014), (0.975, 0.014), (0.107, 0.03), (0.098, 0.025)],
}
ESTIMATES = {250: SHORT, 1000: MEDIUM, 2500: LONG}

# The cloud counts: c, gamma1, gamma2, gamma3, tau, lam, then the nowcasts' MSE and CRPS.
CLOUD_STANDARD = (-3.656, 0.254, 0.050, 0.372, 1.749, 7.040, 0.513, 0.185)
CLOUD_OVERDISPERSED = (-4.236, 0.245, 0.055, 0.384, 1.839, 7.249, 0.509, 0.185)
CLOUD_EXPANDING = (0.525, 0.190)

# The leverage model: mu, c, phi, sigma and each rho.
SP500_ESTIMATES = (0.0513, -0.0006, 0.9815, 0.2582, -0.3770, -0.5828, -0.0913, 0.4633)
SP500_STD_ERRORS = (0.008, 0.002, 0.003, 0.016, 0.049, 0.066, 0.099, 0.060)
# By number of lags: the log likelihood, and the BIC per observation.
SP500_LAGS = (
    (-9555.1, 2.5344), (-9531.7, 2.5294), (-9524.3, 2.5286), (-9503.2, 2.5242),
    (-9500.3, 2.5246), (-9494.5, 2.5243), (-9490.9, 2.5245), (-9487.6, 2.5248),
    (-9482.0, 2.5245), (-9477.4, 2.5245), (-9474.5, 2.5249),
)
# Two simulations: the truth, the average estimates, their spread, and the predictions' MAE.
LEVERAGE_SIMULATIONS = (
    ((0.0015, -0.2, 0.98, 0.25, -0.7, -0.4, 0.3),
     (0.0015, -0.207, 0.979, 0.252, -0.651, -0.438, 0.294),
     (0.0001, 0.038, 0.004, 0.024, 0.089, 0.115, 0.101), 0.358),
    ((0.0015, -0.2, 0.98, 0.25, -0.4, -0.7, 0.3),
     (0.0015, -0.208, 0.979, 0.265, -0.355, -0.715, 0.306),
     (0.0001, 0.033, 0.004, 0.034, 0.083, 0.062, 0.084), 0.335),
)
