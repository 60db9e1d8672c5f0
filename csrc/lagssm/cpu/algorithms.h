// The entry points of the CPU's algorithms. Each is derived in the folder of its name, and plan.h
// chooses between them.
#pragma once

#include "lagssm/cpu/chunked/readout.h"
#include "lagssm/cpu/partitioned/taps.h"
#include "lagssm/cpu/support/arguments.h"

namespace lagssm::cpu {

/// A convolution by FFTs, whose cost does not depend on N. It takes no initial state, and its taps
/// stand for `args.C`.
template <typename T>
void partitioned_forward(const Problem& problem, const Taps<T>& taps, const Forward<T>& args);

/// Matrix products on chunks, as in tables/tables.h: linear in the length, for any arguments.
/// `args.u` may be absent, for zeros, if only gradients are wanted. `kept` is for calls without.
template <typename T>
void chunked_forward(const Problem& problem, const TableSet<T>& tables, const Forward<T>& args,
                     const ReadoutSet<T>& kept = {});
template <typename T>
void chunked_backward(const Problem& problem, const TableSet<T>& tables, const Backward<T>& args);

/// The chunked algorithm for fewer sequences than threads. It cuts each row into `segments`, or
/// into fewer so that each has `shortest` samples.
template <typename T>
void segmented_forward(const Problem& problem, const TableSet<T>& tables, const Forward<T>& args,
                       int64_t segments, int64_t shortest);

/// A plain convolution, quadratic in the length. It takes no initial state.
template <typename T>
void direct_forward(const Problem& problem, const TableSet<T>& tables, const Forward<T>& args);

/// The recurrence as written, in float64, with no tables. It takes no `args.weights`.
template <typename T>
void stepped_forward(const Problem& problem, const double* A, const double* B,
                     const Forward<T>& args);

/// Every state costs a product with A, so the tables must have chunks of one sample.
template <typename T>
void all_states_forward(const Problem& problem, const TableSet<T>& tables, const Forward<T>& args);
template <typename T>
void all_states_backward(const Problem& problem, const TableSet<T>& tables,
                         const Backward<T>& args);

struct LegsSteps {
  const double* decays;   ///< (batch, length, groups): rate times dt
  const double* nodes;    ///< (size), of the Gauss-Legendre rule
  const double* weights;  ///< likewise
};

/// Exponential + Legendre with a step that differs at every sample.
template <typename T>
void varying_steps_forward(const Problem& problem, const LegsSteps& steps, const Forward<T>& args);
template <typename T>
void varying_steps_backward(const Problem& problem, const LegsSteps& steps,
                            const Backward<T>& args);

}  // namespace lagssm::cpu
