// The recurrent algorithm's backward pass. With x the state, g the gradient of y, and a the
// gradient of x, which the adjoint system carries from the last sample to the first:
//
//   a[t] = A^T a[t + 1] + C g[t]        grad_u[t] = B . a[t] + D g[t]
//   grad_C = sum of g[t] x[t]           grad_B = sum of a[t] u[t]
//   grad_D = sum of g[t] u[t]           grad_A = sum of a[t] x[t - 1]^T
//
// Only grad_A needs x and a together. For it, x is recomputed and kept a span of time at a time.
//
// That is not needed if A can only change in ways that commute with it, as under a change of dt.
// For those, one term of grad_A differs from the next by u[t] a[t + 1] B^T - C g[t] x[t - 1]^T. So
// the terms of a block add up to its length times the first, its anchor, plus those differences
// weighted by a ramp. Longer blocks would cancel more digits, and a reset would break the chain.
// Without g, nearly all of the sum is in the last few terms, and any block would cancel too much.
//
// With no state in or out, and A and B fixed, one pass does it all, as Forward::weights explains.
#include <optional>

#include "lagssm/cpu/algorithms.h"
#include "lagssm/cpu/recurrent/blocks.h"
#include "lagssm/cpu/recurrent/gradients.h"
#include "lagssm/cpu/recurrent/jumps.h"

namespace lagssm::cpu {
namespace {

constexpr int64_t kSpanVectors = 4096;  // of states, which should stay in the second-level cache

template <typename T>
Rows<T> backwards(Rows<T> rows, int64_t count) {
  if (rows.data == nullptr) return {};
  return {rows.data + (count - 1) * rows.stride, -rows.stride};
}

template <typename T>
bool is_one_pass(const Backward<T>& args) {
  return args.grad_y.data && !args.initial && !args.grad_final && !args.grad_A && !args.grad_B &&
         !args.grad_initial;
}

template <typename T>
class RecurrentBackwardWorker {
 public:
  RecurrentBackwardWorker(const Problem& problem, const JumpingSystem<T>& system,
                          const JumpingSystem<T>& adjoint, const Backward<T>& args,
                          const LaneGradients<T>& sums)
      : size_(problem.size),
        uses_anchors_(args.grad_A && args.changes_commute && args.grad_y.data && !args.resets.data),
        uses_history_(args.grad_A && !uses_anchors_),
        span_(uses_history_ ? ceil_div(kSpanVectors, size_ * kBlockSamples) : INT32_MAX),
        learns_readout_(args.grad_y.data && (args.grad_C || args.grad_D || uses_anchors_)),
        system_(system),
        adjoint_(adjoint),
        args_(args),
        sums_(sums),
        u_(problem, args.u, Vectors::parts),
        grad_y_(problem, args.grad_y, Vectors::parts),
        grad_u_(problem, args.grad_u, Vectors::parts),
        blocks_(problem, args.resets),
        state_(2 * size_ * lanes_),
        grad_state_(state_.size()),
        inputs_(std::min(kBlockSamples, problem.length) * lanes_),
        grads_(inputs_.size()),
        most_blocks_(ceil_div(problem.length, kBlockSamples) + lanes_),
        states_(stride() * (uses_anchors_   ? most_blocks_
                            : uses_history_ ? std::min(span_ * kBlockSamples, problem.length) + 1
                                            : 0)),
        grad_states_(stride() * (uses_anchors_   ? most_blocks_
                                 : uses_history_ ? kBlockSamples
                                                 : 0)) {}

  void run(const Sequences& sequences) {
    sequences_ = sequences;
    blocks_.start(sequences);
    if (blocks_.count() == 0) return;
    grad_state_.clear();
    if (is_one_pass(args_)) {
      for (int64_t block = blocks_.count() - 1; block >= 0; --block)
        retreat(block, blocks_.begin(block), blocks_.end(block) - blocks_.begin(block),
                /*is_ending=*/false);
      return;
    }
    load_lane_states(blocks_, size_, args_.initial, state_.data());
    const int64_t last_span = (blocks_.count() - 1) / span_ * span_;
    checkpoints_.clear();
    for (int64_t block = 0; block < last_span; ++block) {
      if (block % span_ == 0)
        checkpoints_.insert(checkpoints_.end(), state_.data(), state_ + state_.size());
      advance(block, /*learns=*/false);
    }
    for (int64_t first = last_span; first >= 0; first -= span_) {
      if (first < last_span)
        std::copy_n(&checkpoints_[first / span_ * state_.size()], state_.size(), state_.data());
      run_span(first, std::min(first + span_, blocks_.count()));
    }
    if (uses_anchors_) add_to_grad_A(blocks_.count(), states_.data());
    if (uses_history_ || args_.grad_initial) leave_through_initial_state();
  }

 private:
  int64_t stride() const { return size_ * lanes_; }

  // Where the state that a sample of the current span starts from is kept.
  T* state_before(int64_t time) const { return states_ + (time - span_start_) * stride(); }

  void run_span(int64_t first, int64_t end) {
    span_start_ = blocks_.begin(first);
    for (int64_t block = first; (learns_readout_ || args_.grad_A) && block < end; ++block)
      advance(block, /*learns=*/true);
    if (uses_history_) std::copy_n(state_.data(), stride(), state_before(blocks_.end(end - 1)));
    if (!args_.grad_u.data && !args_.grad_A && !args_.grad_B && !args_.grad_initial) return;
    for (int64_t block = end - 1; block >= first; --block) {
      int64_t time = blocks_.end(block);
      bool has_ending = false;
      if (args_.grad_final) blocks_.for_each_ending(time, [&](auto, auto) { has_ending = true; });
      if (has_ending) retreat(block, --time, 1, /*is_ending=*/true);
      if (time > blocks_.begin(block))
        retreat(block, blocks_.begin(block), time - blocks_.begin(block), /*is_ending=*/false);
      if (uses_anchors_)
        keep_anchor(grad_state_, blocks_.end(block) - blocks_.begin(block),
                    grad_states_ + block * stride());
    }
  }

  void keep_anchor(const Buffer<T>& state, int64_t times, T* anchor) const {
    const T* const from = state.data();
    const int64_t count = stride();
#pragma omp simd
    for (int64_t i = 0; i < count; ++i) anchor[i] = static_cast<T>(times) * from[i];
  }

  void advance(int64_t block, bool learns) {
    const int64_t time = blocks_.begin(block);
    Recurrence<T> job = system_.recurrence(sequences_, state_.data());
    job.samples = blocks_.end(block) - time;
    job.inputs = u_.read(sequences_, time, job.samples, inputs_.data());
    job.resets = {blocks_.resets(time, job.samples), 1};
    if (learns && uses_history_) job.history = {state_before(time), stride()};
    if (uses_anchors_) {
      keep_anchor(state_, 1, states_ + block * stride());
      job.ramped_sums = sums_.ramped_states(sequences_.channel);
      job.ramp_start = static_cast<T>(job.samples - 1);
      job.ramp_step = -1;
    }
    if (learns && learns_readout_) {
      job.weights = grad_y_.read(sequences_, time, job.samples, grads_.data());
      job.sums = sums_.of_C_and_D(sequences_.channel);
    }
    system_.run(simd_.run_with_sums, sequences_, job);
  }

  // Takes the adjoint system back through these samples. Its step at time t starts from a[t + 1].
  void retreat(int64_t block, int64_t time, int64_t count, bool is_ending) {
    Recurrence<T> job = adjoint_.recurrence(sequences_, grad_state_.data());
    const Rows<T> grad_u = grad_u_.writable(sequences_, time, count, grads_.data());
    job.samples = count;
    job.inputs = backwards(grad_y_.read(sequences_, time, count, grads_.data()), count);
    job.outputs = backwards(grad_u, count);
    job.resets = backwards<const uint32_t>({blocks_.resets(time + 1, count), 1}, count);
    if (uses_history_) job.history = backwards<T>({grad_states_.data(), stride()}, count);
    if (uses_anchors_) {
      job.ramped_sums = sums_.ramped_adjoints(sequences_.channel);
      job.ramp_start = static_cast<T>(blocks_.end(block) - time - count);
      job.ramp_step = 1;
    }
    if (args_.grad_B || uses_anchors_ || (is_one_pass(args_) && learns_readout_)) {
      job.weights = backwards(u_.read(sequences_, time, count, inputs_.data()), count);
      job.sums = is_one_pass(args_) ? sums_.of_C_and_D(sequences_.channel)
                                    : sums_.of_B(sequences_.channel);
    }
    adjoint_.run(simd_.run_with_sums, sequences_, job);
    if (is_ending) enter_through_final_state(time + 1, job);
    if (grad_u.data == grads_.data()) grad_u_.store(sequences_, time, count, grads_.data());
    if (uses_history_) add_to_grad_A(count, state_before(time + 1));
  }

  // The gradient of the final state joins `a` at a row's last sample, which `job` has just done.
  void enter_through_final_state(int64_t length, const Recurrence<T>& job) {
    const CoefficientLayout layout{size_};
    blocks_.for_each_ending(length, [&](int64_t lane, int64_t offset) {
      for (int64_t n = 0; n < size_; ++n) {
        const T gradient = args_.grad_final[offset + size_ - 1 - n];
        grad_state_[n * lanes_ + lane] += gradient;
        if (job.outputs.data)
          job.outputs.data[lane] += job.coefficients[layout.C(n) * lanes_ + lane] * gradient;
        if (job.sums) job.sums[n * lanes_ + lane] += job.weights.data[lane] * gradient;
      }
    });
  }

  // One more step, with no input, takes a[0] to the gradient of the initial state.
  void leave_through_initial_state() {
    Recurrence<T> job = adjoint_.recurrence(sequences_, grad_state_.data());
    std::fill_n(grads_.data(), lanes_, T(0));
    job.samples = 1;
    job.inputs = {grads_.data(), 0};
    job.resets = {blocks_.resets(0, 1), 0};
    if (uses_history_) job.history = {grad_states_.data(), 0};
    simd_.run_with_sums(job);
    if (uses_history_) add_to_grad_A(1, state_before(0));
    if (args_.grad_initial == nullptr) return;
    blocks_.for_each_sequence([&](int64_t lane, int64_t offset) {
      for (int64_t n = 0; n < size_; ++n)
        args_.grad_initial[offset + size_ - 1 - n] = grad_state_[n * lanes_ + lane];
    });
  }

  void add_to_grad_A(int64_t count, const T* states) {
    simd_.add_outer_products(
        {size_, count, grad_states_.data(), states, sums_.of_A(sequences_.channel)});
  }

  const RecurrencePrimitives<T>& simd_ = primitives<T>().recurrence;
  int64_t lanes_ = primitives<T>().by_lane.lanes;
  int64_t size_;
  bool uses_anchors_;
  bool uses_history_;
  int64_t span_;  // in blocks
  bool learns_readout_;
  const JumpingSystem<T>& system_;
  const JumpingSystem<T>& adjoint_;
  const Backward<T>& args_;
  const LaneGradients<T>& sums_;
  LaneView<const T> u_;
  LaneView<const T> grad_y_;
  LaneView<T> grad_u_;
  TimeBlocks blocks_;
  Sequences sequences_{};
  int64_t span_start_ = 0;
  Buffer<T> state_;
  Buffer<T> grad_state_;
  Buffer<T> inputs_;  // a block of u, if it cannot be read in place
  Buffer<T> grads_;   // likewise of grad_y, and then of grad_u
  int64_t most_blocks_;
  Buffer<T> states_;            // x for each sample of a span, or before each block
  Buffer<T> grad_states_;       // `a` for each sample of a block, or at the start of each block
  std::vector<T> checkpoints_;  // the state before each span but the last
};

}  // namespace

template <typename T>
void recurrent_backward(const Problem& problem, const StepMatrices& matrices,
                        const Backward<T>& args) {
  const JumpingSystem<T> system(problem, matrices, args.C, args.D, /*is_adjoint=*/false);
  std::optional<JumpingSystem<T>> adjoint;
  if (!is_one_pass(args)) adjoint.emplace(problem, matrices, args.C, args.D, /*is_adjoint=*/true);
  const VectorTasks tasks(problem, primitives<T>().by_lane.lanes);
  const int64_t workers = tasks.workers(problem, 2);
  std::vector<LaneGradients<T>> sums;
  sums.reserve(workers);
  for (int64_t worker = 0; worker < workers; ++worker) sums.emplace_back(problem);
  run_workers(problem.threads, workers, tasks.count(), [&](const Share& share) {
    RecurrentBackwardWorker<T> worker(problem, system, adjoint ? *adjoint : system, args,
                                      sums[share.worker]);
    for (int64_t task = share.begin; task < share.end; ++task) worker.run(tasks[task]);
  });
  for (const LaneGradients<T>& each : sums) each.add_into(matrices, args);
}

template decltype(recurrent_backward<float>) recurrent_backward;
template decltype(recurrent_backward<double>) recurrent_backward;

}  // namespace lagssm::cpu
