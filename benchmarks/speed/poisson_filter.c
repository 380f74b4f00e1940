/* The Bellman filter for a Poisson AR(1) with hand-written derivatives and no safeguards:
   a floor for what a general library can hope to reach. */
#include <math.h>

double poisson_filter(const double *y, long n, double c, double phi, double q, double mean,
                      double variance, double tol, double *means, double *variances) {
    double total = 0;
    for (long t = 0; t < n; t++) {
        double predicted = c + phi * mean, precision = 1 / (phi * phi * variance + q);
        mean = predicted;
        for (int k = 0; k < 100; k++) {
            double rate = exp(mean), score = y[t] - rate - precision * (mean - predicted);
            double step = score / (precision + rate);
            mean += step;
            if (step * score <= tol * tol) break;
        }
        double rate = exp(mean), move = mean - predicted;
        variance = 1 / (precision + rate);
        total += y[t] * mean - rate - lgamma(y[t] + 1)
                 + (log(precision * variance) - precision * move * move) / 2;
        means[t] = mean;
        variances[t] = variance;
    }
    return total;
}
