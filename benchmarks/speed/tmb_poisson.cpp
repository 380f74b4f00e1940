// Poisson counts whose log rate is an AR(1), as a TMB template.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
    DATA_VECTOR(y);
    PARAMETER(c);
    PARAMETER(free_phi);
    PARAMETER(log_sigma);
    PARAMETER_VECTOR(a);
    Type phi = tanh(free_phi), sigma = exp(log_sigma);
    Type total = dnorm(a(0), c, sqrt(phi * phi + sigma * sigma), true);
    for (int t = 1; t < y.size(); t++) total += dnorm(a(t), c + phi * a(t - 1), sigma, true);
    for (int t = 0; t < y.size(); t++) total += dpois(y(t), exp(a(t)), true);
    return -total;
}
