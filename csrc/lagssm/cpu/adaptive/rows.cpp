// Backward needs each sample's state, and nothing is saved for it. So it runs forward again,
// keeping a checkpoint before each span of time, and the history of one span at a time.
#include "lagssm/cpu/adaptive/adaptive.h"
#include "lagssm/cpu/adaptive/system.h"
#include "lagssm/cpu/recurrent/blocks.h"

namespace lagssm::cpu {
namespace {

constexpr int64_t kHistoryBytes = 256 << 10;  // which should stay in the second-level cache

template <typename T>
class AdaptiveWorker {
 public:
  AdaptiveWorker(const Problem& problem, const AdaptiveSystem<T>& system,
                 const AdaptiveInputs<T>& in)
      : problem_(problem), system_(system), in_(in), blocks_(problem, in.resets, samples_) {}

  void forward(const Sequences& sequences, const AdaptiveResults<T>& out) {
    start(sequences);
    const LaneView<T> y(problem_, out.y, Vectors::parts);
    for (int64_t block = 0; block < blocks_.count(); ++block) {
      AdaptiveRun<T> job = job_for(block);
      job.outputs = y.writable(sequences, blocks_.begin(block), job.samples, first_spare_.data());
      job.elapsed = sums_.data();
      bool has_odd_step = false;
      job.has_odd_step = &has_odd_step;
      simd_.run(job);
      if (has_odd_step && out.has_odd_step) *out.has_odd_step = true;
      if (job.outputs.data == first_spare_.data())
        y.store(sequences, blocks_.begin(block), job.samples, first_spare_.data());
      if (out.elapsed)
        blocks_.for_each_sequence(
            [&](int64_t lane, int64_t at) { out.elapsed[at / size_] += sums_[lane]; });
      if (!out.final) continue;
      blocks_.for_each_ending(blocks_.end(block), [&](int64_t lane, int64_t at) {
        system_.read(state_ + lane, out.final + at);
      });
    }
  }

  /// `totals` has size + 2 vectors, and gains the gradients of the coefficients.
  void backward(const Sequences& sequences, const AdaptiveGradients<T>& grads, double* totals) {
    start(sequences);
    const int64_t each = samples_ * (size_ + kAdaptiveExtras) * lanes_;
    const int64_t span =
        std::min(std::max<int64_t>(blocks_.count(), 1), ceil_div(kHistoryBytes, each * sizeof(T)));
    if (history_.size() < span * each) history_ = Buffer<T>(span * each);
    const int64_t last = (blocks_.count() - 1) / span * span;
    checkpoints_.clear();
    for (int64_t block = 0; block < last; ++block) {
      if (block % span == 0)
        checkpoints_.insert(checkpoints_.end(), state_.data(), state_ + state_.size());
      simd_.run(job_for(block));
    }
    gradient_.clear();
    for (int64_t first = last; first >= 0; first -= span) {
      if (first < last)
        std::copy_n(&checkpoints_[first / span * state_.size()], state_.size(), state_.data());
      const int64_t end = std::min(first + span, blocks_.count());
      for (int64_t block = first; block < end; ++block) {
        AdaptiveRun<T> job = job_for(block);
        job.history = history_ + (block - first) * each;
        simd_.run(job);
      }
      for (int64_t block = end - 1; block >= first; --block) {
        retreat(block, history_ + (block - first) * each, grads);
        add_scaled(totals, 1, sums_.data(), sums_.size());
      }
    }
    if (!grads.initial) return;
    blocks_.for_each_sequence([&](int64_t lane, int64_t at) {
      system_.read(gradient_ + lane, grads.initial + at, /*is_gradient=*/true);
    });
  }

 private:
  void start(const Sequences& sequences) {
    sequences_ = sequences;
    blocks_.start(sequences);
    state_.clear();
    if (in_.initial)
      blocks_.for_each_sequence(
          [&](int64_t lane, int64_t at) { system_.write(in_.initial + at, state_ + lane); });
  }

  AdaptiveRun<T> job_for(int64_t block) {
    const int64_t time = blocks_.begin(block);
    AdaptiveRun<T> job = system_.run(sequences_, state_.data());
    job.samples = blocks_.end(block) - time;
    job.inputs = u_.read(sequences_, time, job.samples, first_spare_.data());
    job.steps = steps_.read(sequences_, time, job.samples, second_spare_.data());
    job.resets = blocks_.resets(time, job.samples);
    return job;
  }

  void retreat(int64_t block, T* history, const AdaptiveGradients<T>& grads) {
    if (grads.final) {  // a row's gradient is zero until it reaches the row's end
      blocks_.for_each_ending(blocks_.end(block), [&](int64_t lane, int64_t at) {
        system_.write(grads.final + at, gradient_ + lane, /*is_gradient=*/true);
      });
    }
    const LaneView<const T> grad_y(problem_, grads.y, Vectors::parts);
    const LaneView<T> grad_u(problem_, grads.u, Vectors::parts);
    const LaneView<T> grad_steps(problem_, grads.steps, Vectors::parts);
    const int64_t time = blocks_.begin(block);
    const int64_t count = blocks_.end(block) - time;
    AdaptiveRetreat<T> job{system_.run(sequences_, gradient_.data()),
                           grad_steps.writable(sequences_, time, count, second_spare_.data()),
                           sums_.data()};
    job.run.samples = count;
    job.run.inputs = grad_y.read(sequences_, time, count, first_spare_.data());
    job.run.outputs = grad_u.writable(sequences_, time, count, first_spare_.data());
    job.run.resets = blocks_.resets(time, count);
    job.run.history = history;
    simd_.retreat(job);
    if (job.run.outputs.data == first_spare_.data())
      grad_u.store(sequences_, time, count, first_spare_.data());
    if (job.grad_steps.data == second_spare_.data())
      grad_steps.store(sequences_, time, count, second_spare_.data());
  }

  const Problem& problem_;
  const AdaptiveSystem<T>& system_;
  const AdaptiveInputs<T>& in_;
  const AdaptivePrimitives<T>& simd_ = primitives<T>().adaptive;
  int64_t lanes_ = primitives<T>().by_lane.lanes;
  int64_t size_ = problem_.size;
  int64_t samples_ = std::min(TimeBlocks::kLongest, problem_.length);  // in a block
  LaneView<const T> u_{problem_, in_.u, Vectors::parts};
  LaneView<const T> steps_{problem_, in_.steps, Vectors::parts};
  TimeBlocks blocks_;
  Sequences sequences_{};
  Buffer<T> state_{2 * size_ * lanes_};
  Buffer<T> gradient_{state_.size()};
  Buffer<T> sums_{(size_ + 2) * lanes_};
  Buffer<T> first_spare_{samples_ * lanes_};  // for signals that cannot be used in place
  Buffer<T> second_spare_{first_spare_.size()};
  Buffer<T> history_;
  std::vector<T> checkpoints_;
};

}  // namespace

template <typename T>
void adaptive_rows_forward(const Problem& problem, const AdaptiveInputs<T>& in,
                           const AdaptiveResults<T>& out) {
  const AdaptiveSystem<T> system(problem.channels, problem.size, in.scales, in.C, in.D);
  const VectorTasks tasks(problem, primitives<T>().by_lane.lanes);
  run_workers(problem.threads, tasks.workers(problem, 2), tasks.count(), [&](const Share& share) {
    AdaptiveWorker<T> worker(problem, system, in);
    for (int64_t task = share.begin; task < share.end; ++task) worker.forward(tasks[task], out);
  });
}

template <typename T>
void adaptive_rows_backward(const Problem& problem, const AdaptiveInputs<T>& in,
                            const AdaptiveGradients<T>& grads) {
  const int64_t lanes = primitives<T>().by_lane.lanes;
  const int64_t size = problem.size;
  const AdaptiveSystem<T> system(problem.channels, size, in.scales, in.C, in.D);
  const VectorTasks tasks(problem, lanes);
  const int64_t workers = tasks.workers(problem, 4);
  const auto totals = Buffer<double>::zeros(round_up(problem.channels, lanes) * (size + 2));
  const PartialSums<double> parts(totals.data(), totals.size(), workers);
  run_workers(problem.threads, workers, tasks.count(), [&](const Share& share) {
    AdaptiveWorker<T> worker(problem, system, in);
    for (int64_t task = share.begin; task < share.end; ++task)
      worker.backward(tasks[task], grads,
                      parts.of(share.worker) + tasks[task].channel * (size + 2));
  });
  parts.sum();
  for (int64_t slot = 0; grads.coefficients && slot < round_up(problem.channels, lanes); ++slot) {
    const int64_t first = slot / lanes * lanes;
    const int64_t h = first + slot % lanes % std::min(lanes, problem.channels - first);
    const double* const own = totals + first * (size + 2) + slot % lanes;
    double of_C[kBernsteinStates] = {};
    for (int64_t n = 0; n < size; ++n) of_C[n] = own[n * lanes];
    AdaptiveSystem<T>::basis_of(size).leave(of_C, /*is_dual=*/false);
    for (int64_t n = 0; n < size + 2; ++n)
      grads.coefficients[h * (size + 2) + n] += n < size ? of_C[n] : own[n * lanes];
  }
}

template decltype(adaptive_rows_forward<float>) adaptive_rows_forward;
template decltype(adaptive_rows_forward<double>) adaptive_rows_forward;
template decltype(adaptive_rows_backward<float>) adaptive_rows_backward;
template decltype(adaptive_rows_backward<double>) adaptive_rows_backward;

}  // namespace lagssm::cpu
