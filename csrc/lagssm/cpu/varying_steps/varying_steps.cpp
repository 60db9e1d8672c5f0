// Exponential + Legendre with a step that differs at every sample, in O(N^2) and with no matrix
// exponential. A constant signal is a fixed point, so c' = c + (A - I) (c - u e0).
#include <utility>

#include "lagssm/cpu/algorithms.h"
#include "lagssm/cpu/support/driver.h"
#include "lagssm/cpu/varying_steps/stepper.h"

namespace lagssm::cpu {
namespace {

// A task is one row and one timescale: those channels share each step's polynomials.
template <typename T>
class LegsTask {
 public:
  LegsTask(const Problem& problem, const LegsSteps& steps, LegsStepper& stepper, int64_t task)
      : problem_(problem),
        steps_(steps),
        stepper_(stepper),
        row_(task / problem.groups),
        group_(task % problem.groups),
        first_(problem.first_channel(group_)),
        channels_(problem.first_channel(group_ + 1) - first_),
        width_(round_up(problem.size, kPad)),
        inputs_(channels_),
        leading_(channels_),
        readings_(channels_) {}

  void run(const Forward<T>& args, const ReadoutSums<double>& sums) {
    if (problem_.reversed) return run_adjoint(args, sums);
    const Buffer<double> state = load(args.initial);
    for (int64_t time = 0; time < problem_.length_of(row_); ++time) {
      advance(args.u, time, state.data(), args.C);
      for (int64_t h = 0; args.y.data && h < channels_; ++h) {
        const int64_t channel = first_ + h;
        *args.y.at(row_, time, channel) =
            static_cast<T>(readings_[h] + (args.D ? args.D[channel] * inputs_[h] : 0));
      }
      if (args.states) store(state, args.states + offset_in_states(time));
    }
    if (args.final) store(state, args.final + problem_.state_offset(row_, first_));
  }

  // Keeps one state per block of about sqrt(length) samples, and recomputes a block at a time.
  void run(const Backward<T>& args, const ReadoutSums<double>& sums) {
    const int64_t length = problem_.length_of(row_);
    const bool needs_states = sums.C != nullptr || args.grad_decays != nullptr;
    const int64_t block = 1 + static_cast<int64_t>(std::sqrt(static_cast<double>(length)));
    const int64_t blocks = ceil_div(length, block);
    const int64_t each = channels_ * width_;
    const Buffer<double> saved(blocks * each);
    const Buffer<double> recent(block * each);
    const Buffer<double> state = load(args.initial);
    for (int64_t time = 0; needs_states && time <= (blocks - 1) * block; ++time) {
      if (time % block == 0) std::copy_n(state.data(), each, saved + time / block * each);
      advance(args.u, time, state.data());
    }

    const Buffer<double> gradient = load(args.grad_final);
    for (int64_t begin = (blocks - 1) * block; begin >= 0; begin -= block) {
      const int64_t count = std::min(block, length - begin);
      for (int64_t i = 0; needs_states && i < count; ++i) {
        std::copy_n(i == 0 ? saved + begin / block * each : recent + (i - 1) * each, each,
                    recent + i * each);
        advance(args.u, begin + i, recent + i * each);
      }
      for (int64_t i = count - 1; i >= 0; --i) {
        retreat(args, begin + i, recent + i * each, gradient.data(), sums);
      }
    }
    if (args.grad_initial) store(gradient, args.grad_initial + problem_.state_offset(row_, first_));
  }

 private:
  int64_t offset_in_decays(int64_t time) const {
    return problem_.sample(row_, time) * problem_.groups + group_;
  }

  int64_t offset_in_states(int64_t time) const {
    return (problem_.sample(row_, time) * problem_.channels + first_) * problem_.size;
  }

  Buffer<double> load(const T* states) const {
    auto buffer = Buffer<double>::zeros(channels_ * width_);
    for (int64_t h = 0; states && h < channels_; ++h) {
      std::copy_n(states + problem_.state_offset(row_, first_ + h), problem_.size,
                  buffer + h * width_);
    }
    return buffer;
  }

  void store(const Buffer<double>& state, T* to) const {
    for (int64_t h = 0; h < channels_; ++h) {
      std::copy_n(state + h * width_, problem_.size, to + h * problem_.size);
    }
  }

  void advance(const Signal<const T>& u, int64_t time, double* state, const T* C = nullptr) {
    for (int64_t h = 0; h < channels_; ++h) {
      inputs_[h] = *u.at(row_, time, first_ + h);
      leading_[h] = std::exchange(state[h * width_], state[h * width_] - inputs_[h]);
    }
    const double* const changes =
        stepper_.changes(steps_.decays[offset_in_decays(time)], channels_, state);
    for (int64_t h = 0; h < channels_; ++h) {
      state[h * width_] = leading_[h];
      readings_[h] = simd_.absorb(problem_.size, state + h * width_, 1, changes + h * width_,
                                  shifted(C, (first_ + h) * problem_.size), nullptr);
    }
  }

  // The matrices of all steps commute, so backward needs neither transposes nor forward states.
  // With v[s] = sum over t >= s of grad_y[t] A[t] ... A[s + 1] e0, sample s gives the gradient of
  // C the vector u[s] (I - A[s]) v[s], and has the gradient C . (I - A[s]) v[s].
  void run_adjoint(const Forward<T>& args, const ReadoutSums<double>& sums) {
    const int64_t size = problem_.size;
    const Buffer<double> v = load(nullptr);
    readings_.clear();
    for (int64_t time = problem_.length_of(row_) - 1; time >= 0; --time) {
      for (int64_t h = 0; h < channels_; ++h) {
        inputs_[h] = *args.u.at(row_, time, first_ + h);
        v[h * width_] += inputs_[h];
      }
      const double* const changes =
          stepper_.changes(steps_.decays[offset_in_decays(time)], channels_, v.data());
      for (int64_t h = 0; h < channels_; ++h) {
        const int64_t channel = first_ + h;
        const T* const C = args.C + channel * size;
        const double before = readings_[h] + C[0] * inputs_[h];
        readings_[h] = simd_.absorb(size, v + h * width_, 1, changes + h * width_, C, nullptr);
        if (args.y.data) {
          *args.y.at(row_, time, channel) =
              static_cast<T>(before - readings_[h] + (args.D ? args.D[channel] * inputs_[h] : 0));
        }
        const double u = args.weights.data ? *args.weights.at(row_, time, channel) : 0;
        if (sums.C)
          simd_.absorb(size, sums.C + channel * size, -u, changes + h * width_, nullptr, nullptr);
        if (sums.D) sums.D[channel] += u * inputs_[h];
      }
    }
  }

  void retreat(const Backward<T>& args, int64_t time, const double* state, double* gradient,
               const ReadoutSums<double>& sums) {
    const int64_t size = problem_.size;
    for (int64_t h = 0; h < channels_; ++h) {
      const int64_t channel = first_ + h;
      double* const own = gradient + h * width_;
      const double u = *args.u.at(row_, time, channel);
      const double grad_y = args.grad_y.data ? *args.grad_y.at(row_, time, channel) : 0;
      if (args.grad_states)
        add_scaled(own, 1.0, args.grad_states + offset_in_states(time) + h * size, size);
      if (args.grad_y.data) add_scaled(own, grad_y, args.C + channel * size, size);
      if (sums.C) add_scaled(sums.C + channel * size, grad_y, state + h * width_, size);
      if (sums.D) sums.D[channel] += grad_y * u;
      if (args.grad_decays)
        args.grad_decays[offset_in_decays(time)] +=
            stepper_.quadrature().slope(own, state + h * width_, u);
      inputs_[h] = own[0] + (args.D ? args.D[channel] * grad_y : 0);
    }
    stepper_.quadrature().retreat(steps_.decays[offset_in_decays(time)], channels_, gradient);
    for (int64_t h = 0; args.grad_u.data && h < channels_; ++h) {  // B = e0 - A e0
      *args.grad_u.at(row_, time, first_ + h) = static_cast<T>(inputs_[h] - gradient[h * width_]);
    }
  }

  const Problem& problem_;
  const LegsSteps& steps_;
  const Primitives<T>& simd_ = primitives<T>();
  LegsStepper& stepper_;
  int64_t row_;
  int64_t group_;
  int64_t first_;
  int64_t channels_;
  int64_t width_;
  Buffer<double> inputs_;
  Buffer<double> leading_;   // each state's first entry, while the stepper sees it less the input
  Buffer<double> readings_;  // C . state
};

template <typename T, typename Arguments>
struct LegsWorker {
  void run(int64_t task, const ReadoutSums<double>& sums) {
    LegsTask<T>(problem, steps, stepper, task).run(args, sums);
  }

  const Problem& problem;
  const LegsSteps& steps;
  const Arguments& args;
  // The gradient of a step multiplies a state by the generator, and its rounding error by N^2.
  LegsStepper stepper{steps, problem.size, ceil_div(problem.channels, problem.groups),
                      std::is_same_v<Arguments, Forward<float>>};
};

template <typename T, typename Arguments>
void drive_legs(const Problem& problem, const LegsSteps& steps, const Arguments& args) {
  const double cost = 2 * static_cast<double>(problem.batch * problem.length * problem.channels) *
                      static_cast<double>(problem.size * problem.size);
  const auto total_C = Buffer<double>::zeros(args.grad_C ? problem.channels * problem.size : 0);
  const auto total_D = Buffer<double>::zeros(args.grad_D ? problem.channels : 0);
  drive<double>(problem, {workers_for(problem.threads, cost), problem.batch * problem.groups},
                {total_C.data(), total_D.data()},
                [&](int64_t) { return LegsWorker<T, Arguments>{problem, steps, args}; });
  add_scaled(args.grad_C, 1.0, total_C.data(), total_C.size());
  add_scaled(args.grad_D, 1.0, total_D.data(), total_D.size());
}

}  // namespace

template <typename T>
void varying_steps_forward(const Problem& problem, const LegsSteps& steps, const Forward<T>& args) {
  drive_legs<T>(problem, steps, args);
}

template <typename T>
void varying_steps_backward(const Problem& problem, const LegsSteps& steps,
                            const Backward<T>& args) {
  drive_legs<T>(problem, steps, args);
}

template void varying_steps_forward(const Problem&, const LegsSteps&, const Forward<float>&);
template void varying_steps_forward(const Problem&, const LegsSteps&, const Forward<double>&);
template void varying_steps_backward(const Problem&, const LegsSteps&, const Backward<float>&);
template void varying_steps_backward(const Problem&, const LegsSteps&, const Backward<double>&);

}  // namespace lagssm::cpu
