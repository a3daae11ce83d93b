// The twin of search/solvers/bfgs.py: quasi-Newton Hessians that stay positive definite, even if f is not convex.
#pragma once

#include "../../vectors.h"

namespace torchmica {

// A `hessian` [n, n] with which a step is about `scale` / `stiffness`.
KERNEL void diagonal_hessian(Index n, const double* gradient, const double* scale, double stiffness, double* hessian) {
    double steepest = 0;
    for (Index j = 0; j < n; ++j) steepest = at_least(steepest, absolute(gradient[j] * scale[j]));
    fill(hessian, 0, n * n);
    for (Index j = 0; j < n; ++j)
        hessian[j * n + j] = (steepest > 0 ? steepest : 1.0) * stiffness / (scale[j] * scale[j]);
}

// Powell's damped update of `old` [n, n], for the `change` of gradient over `step`. `change` is overwritten.
template <class Memory>
KERNEL void bfgs(Index n, const double* old, const double* step, double* change, bool first, bool rescales,
                 double* updated, Memory memory) {
    double* image = memory.reals(n);
    for (Index j = 0; j < n; ++j) image[j] = dot(old + j * n, step, n);
    const double expected = dot(step, image, n), seen = dot(step, change, n) / expected;
    const double later = rescales ? clamp(seen, SHRINK, 1.0) * clamp(GROWTH_SHARE * seen, 1.0, GROWTH) : 1.0;
    const double factor = first ? clamp(seen, FIRST_SHRINK, FIRST_GROWTH) : later, ratio = seen / factor;
    const double kept = (1 - DAMPING) / (1 - at_most(ratio, DAMPING));
    for (Index j = 0; j < n; ++j) {
        image[j] *= factor;
        change[j] = ratio > 0 ? change[j] - (change[j] - image[j]) * (1 - kept) : DAMPING * image[j];
    }
    const double gain = 1 / std::sqrt(dot(step, change, n)), loss = 1 / std::sqrt(factor * expected);
    for (Index j = 0; j < n; ++j) {
        change[j] *= gain;
        image[j] *= loss;
    }
    bool sound = true;
    for (Index i = 0; i < n; ++i) {
        const double gained = change[i], lost = image[i];
        double* row = updated + i * n;
        for (Index j = 0; j < n; ++j) row[j] = factor * old[i * n + j] + gained * change[j] - lost * image[j];
        sound = sound && row[i] > 0 && row[i] < INFINITE;
    }
    if (!sound) copy(updated, old, n * n);
}

}  // namespace torchmica
