// A strictly causal convolution, whose cost does not depend on N. Each lane of a vector holds one
// channel, so the default layout needs no shuffle.
//
// Time is cut into blocks of Q. Modulo x^Q - i, one complex transform of size Q serves a real block
// padded to 2Q. With X[s] and K[p] the transforms of the blocks of the signal and of the taps,
// earlier blocks give block t the real part of the inverse of
//
//   sum over s < t of H[t - s] X[s],     H[p] = K[p] - i K[p - 1]
//
// What a block gives itself is the same problem again, until blocks are short enough to convolve
// directly. No output is ever computed from a later input.
#pragma once

#include "lagssm/cpu/partitioned/taps.h"
#include "lagssm/cpu/support/arguments.h"

namespace lagssm::cpu {

/// Takes no initial state. The taps stand for `args.C`.
template <typename T>
void partitioned_forward(const Problem& problem, const Taps<T>& taps, const Forward<T>& args);

}  // namespace lagssm::cpu
