// The launches for few states. launch_few.h describes the algorithm.
#include <bit>

#include "lagssm/cuda/device.h"
#include "lagssm/cuda/launch_few.h"
#include "lagssm/cuda/sequence.h"
#include "lagssm/cuda/workspace.h"

namespace lagssm::cuda {
namespace {

// `tensor` must be contiguous.
Numbers numbers_of(const at::Tensor& tensor) {
  if (!tensor.defined()) return {};
  return {const_cast<void*>(tensor.const_data_ptr()), tensor.scalar_type() == at::kDouble};
}

Timing timing_of(const ops::Floats& floats) {
  return {numbers_of(floats.log_dt), numbers_of(floats.carrier), numbers_of(floats.carrier_shift)};
}

constexpr std::array kTimings{&ops::Floats::log_dt, &ops::Floats::carrier,
                              &ops::Floats::carrier_shift};

// A step's A and B in float64: the call's own, or those of its learned timescales and carriers.
class StepMatrices {
 public:
  StepMatrices(Stream stream, const ops::Call& call)
      : A(ops::as_contiguous(call.A, at::kDouble)),
        B(ops::as_contiguous(call.B, at::kDouble)),
        stream_(stream) {
    if (call.dynamics != ops::Dynamics::timescales) return;
    for (const auto member : kTimings) {
      if ((call.*member).defined())
        learned_.*member = ops::at_least_single(call.*member).contiguous();
    }
    const int64_t groups = call.log_dt.size(0);
    const int64_t size = call.state_size().expect_int();
    learned_.A = std::exchange(A, A.new_empty({groups, size, size}));
    learned_.B = std::exchange(B, B.new_empty({groups, size}));
    arguments_ = {groups,
                  static_cast<int>(learned_.B.size(0)),
                  hold_order(call.hold),
                  data_of<const double>(learned_.A),
                  data_of<const double>(learned_.B),
                  timing_of(learned_),
                  data_of<double>(A),
                  data_of<double>(B)};
    launch(stream, arguments_);
  }

  /// From the gradients of A and B to whichever `results` has of what they are made from.
  void pass_back(const at::Tensor& grad_A, const at::Tensor& grad_B, const ops::Floats& results) {
    ops::Floats own;
    for (const auto member : kTimings) own.*member = ops::at_least_single(results.*member);
    arguments_.grad_A = data_of<const double>(grad_A);
    arguments_.grad_B = data_of<const double>(grad_B);
    arguments_.grads = timing_of(own);
    launch(stream_, arguments_);
    for (const auto member : kTimings) {
      if (!(own.*member).is_same(results.*member)) (results.*member).copy_(own.*member);
    }
  }

  at::Tensor A;
  at::Tensor B;

 private:
  Stream stream_;
  ops::Floats learned_;
  Discretize arguments_{};
};

// Shorter chunks give a small call more warps, but each chunk's state must be carried. A signal of
// one chunk needs no carrying at all.
int chunk_for(const Problem& problem, at::Device device) {
  constexpr int64_t kThreadsForEachMultiprocessor = 384;
  const int64_t wanted = kThreadsForEachMultiprocessor * multiprocessors_of(device);
  int chunk = kChunk;
  while (problem.length > kChunk && chunk > 32 &&
         problem.batch * problem.channels * ceil_div(problem.length, chunk) < wanted)
    chunk /= 2;
  return chunk;
}

// Few long sequences would leave the device idle while they are carried, so threads share each.
int runs_for(const Chunking& chunking) {
  constexpr int kMostRuns = 32;
  constexpr int64_t kEnoughThreads = 1 << 16;
  const int64_t sequences = chunking.problem.batch * chunking.problem.channels;
  int64_t runs = 1;
  while (runs < kMostRuns && 9 * runs * runs < chunking.chunks && sequences * runs < kEnoughThreads)
    runs *= 2;
  return static_cast<int>(runs);
}

template <typename T, int Width>
class FewPass {
 public:
  FewPass(Stream stream, const ops::Call& call)
      : stream_(stream),
        call_(call),
        matrices_(stream, call),
        order_(call.direction == ops::Direction::forward ? Order::forward : Order::from_end) {
    Chunking chunking = chunking_of(call);
    const int chunk = chunk_for(chunking.problem, call.u.device());
    chunking.width = Width;
    chunking.chunks = static_cast<unsigned>(ceil_div(chunking.problem.length, chunk));
    const int runs = runs_for(chunking);
    const auto levels = static_cast<int>(std::bit_width<uint64_t>(
        std::min(chunking.problem.length, ceil_div(chunking.chunks, runs) * chunk)));
    view_ = {chunking,
             chunk,
             data_of<const double>(matrices_.A),
             data_of<const double>(matrices_.B),
             input<T>(call.C),
             input<T>(call.D),
             samples_of(call.u, order_),
             input<bool>(call.resets),
             runs,
             levels,
             scratch<double>(chunking.problem.groups * levels * Width * Width),
             call.resets.defined() ? scratch<bool>(chunking.items()) : nullptr};
  }

  void forward(const ops::Results& results) {
    view_.state = carried(call_.state, results.state);
    find_starts();
    if (results.y.defined() || results.states.defined())
      launch(stream_, FewOutputs<T, Width>{view_, samples_of(results.y, order_),
                                           data_of<T>(results.states)});
  }

  void backward(const ops::Results& grads, const ops::Floats& results) {
    const bool learns_timing =
        std::ranges::any_of(kTimings, [&](auto member) { return (results.*member).defined(); });
    const bool learns_matrices = learns_timing || results.A.defined() || results.B.defined();
    const bool learns = learns_matrices || results.C.defined() || results.D.defined();
    view_.grad_y = samples_of(grads.y, order_);
    view_.grad_states = input<T>(grads.states);
    if (learns) view_.state = carried(call_.state, {});
    write_as(results.state, kType, [&](const at::Tensor& grad_initial) {
      if (learns_matrices || results.u.defined() || grad_initial.defined())
        view_.gradient = carried(grads.state, grad_initial);
      find_starts();
    });
    if (!learns && !results.u.defined()) return;
    const int64_t count = learns_matrices ? view_.kTerms : view_.kOfB;
    T* const terms = learns ? scratch<T>(count * chunks()) : nullptr;
    launch(stream_,
           FewGradients<T, Width>{view_, samples_of(results.u, order_), learns_matrices, terms});
    if (!learns_timing) return learns ? sum(terms, results) : void();
    ops::Floats of_step = results;
    of_step.A = matrices_.A.new_empty(matrices_.A.sizes());
    of_step.B = matrices_.B.new_empty(matrices_.B.sizes());
    sum(terms, of_step);
    matrices_.pass_back(of_step.A, of_step.B, results);
  }

 private:
  static constexpr at::ScalarType kType = c10::CppTypeToScalarType<T>::value;

  int64_t chunks() const { return view_.chunking.items() * view_.chunking.problem.channels; }

  template <typename Number>
  const Number* input(const at::Tensor& tensor) {
    return data_of<const Number>(
        held_.emplace_back(ops::as_contiguous(tensor, c10::CppTypeToScalarType<Number>::value)));
  }

  template <typename Number>
  Number* scratch(int64_t count) {
    return data_of<Number>(held_.emplace_back(
        at::empty({count}, call_.u.options().dtype(c10::CppTypeToScalarType<Number>::value))));
  }

  // With one chunk, and nothing at either end, there is nothing to carry.
  Carried<T> carried(const at::Tensor& first, const at::Tensor& last) {
    if (view_.chunking.chunks == 1 && !first.defined() && !last.defined()) return {};
    return {scratch<T>(chunks() * Width),
            {input<T>(first), static_cast<int>(view_.chunking.problem.size)},
            vectors_of<T>(last)};
  }

  void find_starts() const {
    if (view_.state.values == nullptr && view_.gradient.values == nullptr) return;
    launch(stream_, FewPush<T, Width>{view_});
    launch(stream_, FewCarry<T, Width>{view_});
  }

  void sum(const T* terms, const ops::Floats& results) const {
    write_as(results.C, kType, [&](const at::Tensor& C) {
      write_as(results.D, kType, [&](const at::Tensor& D) {
        write_as(results.A, at::kDouble, [&](const at::Tensor& A) {
          write_as(results.B, at::kDouble, [&](const at::Tensor& B) {
            launch(stream_, FewSums<T, Width>{view_.chunking, terms, data_of<T>(C), data_of<T>(D),
                                              data_of<double>(A), data_of<double>(B)});
          });
        });
      });
    });
  }

  Stream stream_;
  const ops::Call& call_;
  StepMatrices matrices_;
  Order order_;
  std::vector<at::Tensor> held_;  // what `view_` points into
  FewCall<T, Width> view_{};
};

template <typename Work>
void with_few_pass(Stream stream, const ops::Call& call, const Work& work) {
  if (call.state_type() == at::kDouble) return work(FewPass<double, 4>(stream, call));
  if (call.state_size() <= 4) return work(FewPass<float, 4>(stream, call));
  work(FewPass<float, 8>(stream, call));
}

}  // namespace

void few_forward(Stream stream, const ops::Call& call, const ops::Results& results) {
  with_few_pass(stream, call, [&](auto&& pass) { pass.forward(results); });
}

void few_backward(Stream stream, const ops::Call& call, const ops::Results& grads,
                  const ops::Floats& results) {
  with_few_pass(stream, call, [&](auto&& pass) { pass.backward(grads, results); });
}

}  // namespace lagssm::cuda
