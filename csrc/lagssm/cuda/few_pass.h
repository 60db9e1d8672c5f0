// What the host does alike for FewCall and AdaptiveCall: it chooses chunks, and holds the arrays.
#pragma once

#include "lagssm/cuda/device.h"
#include "lagssm/cuda/launch_few.h"
#include "lagssm/cuda/workspace.h"

namespace lagssm::cuda {

// `tensor` must be contiguous.
inline Numbers numbers_of(const at::Tensor& tensor) {
  if (!tensor.defined()) return {};
  return {const_cast<void*>(tensor.const_data_ptr()), tensor.scalar_type() == at::kDouble};
}

// Shorter chunks give a small call more warps, but each chunk's state must be carried. A signal of
// one chunk needs no carrying at all.
inline int chunk_for(const Problem& problem, at::Device device) {
  constexpr int64_t kThreadsForEachMultiprocessor = 384;
  const int64_t wanted = kThreadsForEachMultiprocessor * multiprocessors_of(device);
  int chunk = kChunk;
  while (problem.length > kChunk && chunk > 32 &&
         problem.batch * problem.channels * ceil_div(problem.length, chunk) < wanted)
    chunk /= 2;
  return chunk;
}

// Few long sequences would leave the device idle while they are carried, so threads share each.
inline int runs_for(const Chunking& chunking) {
  constexpr int kMostRuns = 32;
  constexpr int64_t kEnoughThreads = 1 << 16;
  const int64_t sequences = chunking.problem.batch * chunking.problem.channels;
  int64_t runs = 1;
  while (runs < kMostRuns && 9 * runs * runs < chunking.chunks && sequences * runs < kEnoughThreads)
    runs *= 2;
  return static_cast<int>(runs);
}

template <typename T, int Width, typename View>
class ChunkedPass {
 protected:
  ChunkedPass(Stream stream, const ops::Call& call, int longest_chunk)
      : stream_(stream),
        call_(call),
        order_(call.direction == ops::Direction::forward ? Order::forward : Order::from_end) {
    Chunking& chunking = view_.chunking = chunking_of(call);
    view_.chunk = std::min(longest_chunk, chunk_for(chunking.problem, call.u.device()));
    chunking.width = Width;
    chunking.chunks = static_cast<unsigned>(ceil_div(chunking.problem.length, view_.chunk));
    view_.C = input<T>(call.C);
    view_.D = input<T>(call.D);
    view_.u = samples_of(call.u, order_);
    view_.resets = input<bool>(call.resets);
    view_.runs = runs_for(chunking);
    view_.has_reset = call.resets.defined() ? scratch<bool>(chunking.items()) : nullptr;
  }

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
  Order order_;
  std::vector<at::Tensor> held_;  // what `view_` points into
  View view_{};
};

/// Calls `work` with a Pass of the call's type and width.
template <template <typename, int> class Pass, typename Work>
void with_pass(Stream stream, const ops::Call& call, const Work& work) {
  if (call.state_type() == at::kDouble) return work(Pass<double, 4>(stream, call));
  if (call.state_size() <= 4) return work(Pass<float, 4>(stream, call));
  work(Pass<float, 8>(stream, call));
}

}  // namespace lagssm::cuda
