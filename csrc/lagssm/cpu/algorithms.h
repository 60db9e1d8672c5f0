// The entry points of the CPU's algorithms. Each is derived in the folder of its name, and plan.h
// chooses between them.
#pragma once

#include "lagssm/cpu/chunked/readout.h"
#include "lagssm/cpu/partitioned/taps.h"
#include "lagssm/cpu/support/arguments.h"
#include "lagssm/cpu/tables/compressed_responses.h"

namespace lagssm::cpu {

/// The recurrence as written, with no tables. It takes resets, but no `args.weights`. Backward
/// needs a size of at most kFewStates.
template <typename T>
void recurrent_forward(const Problem& problem, const StepMatrices& matrices,
                       const Forward<T>& args);
template <typename T>
void recurrent_backward(const Problem& problem, const StepMatrices& matrices,
                        const Backward<T>& args);

/// A convolution by FFTs, whose cost does not depend on N. Its taps stand for `args.C`. It leaves
/// the last state to `write_last_states`, and an initial one to `add_initial_states`.
template <typename T>
void partitioned_forward(const Problem& problem, const Taps<T>& taps, const Forward<T>& args);

/// The same for too few sequences to fill a vector, with `args.C` as the taps.
template <typename T>
void convolve_few_sequences(const Problem& problem, Forward<T> args);

template <typename T>
struct LastStateTables {
  const TapProfile& taps;
  std::shared_ptr<const LagPolynomials<T>> polynomials;
  std::vector<std::shared_ptr<const CompressedResponses<T>>> responses;  ///< for each timescale
};

/// Writes `args.final`, as if there were no initial state.
template <typename T>
void write_last_states(const Problem& problem, const LastStateTables<T>& tables,
                       const Forward<T>& args);

template <typename T>
struct ChunkedTables {
  TableSet<T> shared;
  ReadoutSet<T> readouts{};  ///< if empty, the kernel builds them
  PowerSet<T> tails{};       ///< A to the problem's `tail_exponent`; may be empty
};

/// Matrix products on chunks, as in tables/tables.h: linear in the length, for any arguments.
///
/// If `args.u` is absent, it adds what the initial state gives to `y` and `final`, or to the
/// gradients. It then stops where `fading`, if that is given, says that no more is left.
template <typename T>
void chunked_forward(const Problem& problem, const ChunkedTables<T>& tables, const Forward<T>& args,
                     const TapProfile* fading = nullptr);
template <typename T>
void chunked_backward(const Problem& problem, const TableSet<T>& tables, const Backward<T>& args);

/// Adds what `args.initial` gives to results that were computed from rest.
template <typename T>
void add_initial_states(Problem problem, const ChunkedTables<T>& tables, const TapProfile& taps,
                        Forward<T> args) {
  args.u = {};
  args.grad_D = nullptr;
  // A few channels at a time, so that the threads share those that fade late.
  for (int64_t first = problem.own.begin, end = problem.own_end(); first < end; first += 2 * kPad) {
    problem.own = {first, std::min(first + 2 * kPad, end)};
    chunked_forward(problem, tables, args, &taps);
  }
}

/// What `segmented` runs on its segments: the recurrent algorithm or the chunked one.
template <typename T>
struct SegmentKernels {
  int64_t length;  ///< of a segment
  StepMatrices matrices;
  std::function<void(const Problem&, const Forward<T>&)> forward;
  std::function<void(const Problem&, const Backward<T>&)> backward;
};

/// For fewer sequences than lanes or threads.
template <typename T>
void segmented_forward(const Problem& problem, const SegmentKernels<T>& kernels, Forward<T> args);
template <typename T>
void segmented_backward(const Problem& problem, const SegmentKernels<T>& kernels, Backward<T> args);

/// A plain convolution, quadratic in the length. It takes no initial state.
template <typename T>
void direct_forward(const Problem& problem, const TableSet<T>& tables, const Forward<T>& args);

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
