// expm(dt M) for the matrix that ops/time/timescales.cpp makes of Exponential + Legendre, in closed
// form: no products of matrices, as in scaling and squaring.
#pragma once

#include "lagssm/problem.h"

namespace lagssm::cpu {

/// The rate if M, with a side of size + 1, is [0, 0; b, G] for that memory. Otherwise 0.
double legs_rate_of(const double* M, int64_t size);

/// False, and nothing is written, if any decay is beyond the closed form of stepper.h.
bool legs_flow(const Threads& threads, int64_t size, double rate, int64_t count, const double* dt,
               double* out);

}  // namespace lagssm::cpu
