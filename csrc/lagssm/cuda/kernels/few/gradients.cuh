// The gradient of A pairs each state with the next one's gradient, but states come in the order of
// time and gradients against it. So a thread keeps the state before each piece of its chunk in
// shared memory, and on the way back recomputes one piece's states at a time.
#pragma once

#include "lagssm/cuda/kernels/few/chunk.cuh"

namespace lagssm::cuda {

inline constexpr int kGradientThreads = 32;
inline constexpr int kPiecesInChunk = kChunk / kPiece;

/// A thread's states in shared memory, interleaved with those of the others to spare its banks.
template <typename T, int Width>
struct SavedStates {
  static constexpr int kCount = kPiecesInChunk + kPiece;

  static __device__ T& entry(int slot, int n) {
    return shared_memory<T>()[(slot * Width + n) * kGradientThreads + thread_index()];
  }

  static __device__ void put(int slot, const State<T, Width>& state) {
#pragma unroll
    for (int n = 0; n < Width; ++n) entry(slot, n) = state[n];
  }

  static __device__ State<T, Width> get(int slot) {
    State<T, Width> state;
#pragma unroll
    for (int n = 0; n < Width; ++n) state[n] = entry(slot, n);
    return state;
  }
};

template <typename T, int Width>
class FewBackward {
 public:
  __device__ FewBackward(const FewGradients<T, Width>& args, int64_t index)
      : args_(args), index_(index), chunk_(args.call, index) {}

  __device__ void learn_readout() const {
    Own state = Own::load(Vectors<T>{args_.call.state.values, Width}, index_);
    Own grad_C;
    T grad_D = 0;
    for (int first = 0; first < chunk_.count; first += kPiece) {
      if (args_.learns_matrices) Saved::put(first / kPiece, state);
      const Piece<T> u = chunk_.read(args_.call.u, first);
      const Piece<T> grad_y = chunk_.read(args_.call.grad_y, first);
      state = chunk_.advance(state, first, u, [&](int i, const Own& /*before*/, const Own& after) {
        grad_C.add(grad_y.values[i], after);
        grad_D += grad_y.values[i] * u.values[i];
      });
    }
    put_terms(Call::kOfC, grad_C);
    term(Call::kOfD) = grad_D;
  }

  /// Gives the gradients of u and B.
  __device__ void pass_back() const {
    Own gradient = last_gradient();
    Own grad_B;
    for (int first = last_piece_of(chunk_.extent()); first >= 0; first -= kPiece) {
      const Piece<T> grad_y = chunk_.read(args_.call.grad_y, first);
      const Piece<T> u = args_.learns_matrices ? chunk_.read(args_.call.u, first) : Piece<T>{};
      Piece<T> grad_u{};
      gradient = chunk_.retreat(gradient, first, grad_y, [&](int i, const Own& whole) {
        grad_u.values[i] = whole.dot(chunk_.B, chunk_.D * grad_y.values[i]);
        grad_B.add(u.values[i], whole);
      });
      chunk_.write(args_.grad_u, first, grad_u);
    }
    if (args_.learns_matrices) put_terms(Call::kOfB, grad_B);
  }

  /// After `learn_readout`, which saves the states. In one loop with `pass_back`, it would not fit
  /// in a thread's registers.
  __device__ void learn_A() const {
    Own gradient = last_gradient();
    Own grad_A[Width];
    for (int first = last_piece_of(chunk_.count); first >= 0; first -= kPiece) {
      const Piece<T> u = chunk_.read(args_.call.u, first);
      chunk_.advance(Saved::get(first / kPiece), first, u,
                     [](int i, const Own& before, const Own& /*after*/) {
                       Saved::put(kPiecesInChunk + i, before);
                     });
      const Piece<T> grad_y = chunk_.read(args_.call.grad_y, first);
      gradient = chunk_.retreat(gradient, first, grad_y, [&](int i, const Own& whole) {
        const Own before = Saved::get(kPiecesInChunk + i);
#pragma unroll
        for (int n = 0; n < Width; ++n) grad_A[n].add(whole[n], before);
      });
    }
#pragma unroll
    for (int n = 0; n < Width; ++n) put_terms(Call::kOfA + n * Width, grad_A[n]);
  }

 private:
  using Own = State<T, Width>;
  using Saved = SavedStates<T, Width>;
  using Call = FewCall<T, Width>;

  __device__ Own last_gradient() const {
    return Own::load(Vectors<T>{args_.call.gradient.values, Width}, index_);
  }

  __device__ T& term(int number) const {
    return args_.terms[number * chunks_in(args_.call.chunking) + index_];
  }

  __device__ void put_terms(int first, const Own& values) const {
#pragma unroll
    for (int n = 0; n < Width; ++n) term(first + n) = values[n];
  }

  const FewGradients<T, Width>& args_;
  int64_t index_;
  FewChunk<T, Width> chunk_;
};

template <typename T, int Width>
Geometry geometry(const FewGradients<T, Width>& args) {
  const size_t saved = args.learns_matrices ? SavedStates<T, Width>::kCount : 0;
  return {ceil_div(chunks_in(args.call.chunking), kGradientThreads), kGradientThreads,
          sizeof(T) * saved * Width * kGradientThreads};
}

template <typename T, int Width>
__global__ void kernel(FewGradients<T, Width> args) {
  const int64_t index = block_index() * kGradientThreads + thread_index();
  if (index >= chunks_in(args.call.chunking)) return;
  const FewBackward<T, Width> pass(args, index);
  if (args.terms != nullptr) pass.learn_readout();
  if (args.learns_matrices) pass.learn_A();
  if (args.grad_u.data != nullptr || args.learns_matrices) pass.pass_back();
}

/// A block gives one entry of one gradient: those of C and D come first, then those of B and A.
template <typename T, int Width>
Geometry geometry(const FewSums<T, Width>& args) {
  const Problem& problem = args.chunking.problem;
  const bool learns_matrices = args.grad_A != nullptr || args.grad_B != nullptr;
  const int64_t longest =
      learns_matrices ? chunks_in(args.chunking) / problem.groups : args.chunking.items();
  int threads = 32;
  while (threads < 256 && threads < longest / 16) threads *= 2;
  return {(problem.size + 1) *
              (problem.channels + (learns_matrices ? problem.groups * problem.size : 0)),
          threads, sizeof(double) * threads};
}

/// The sum of one term over all items and some channels, in a fixed order. Thread 0 gets it.
template <typename T, int Width>
__device__ double sum_of_term(const FewSums<T, Width>& args, int64_t term, int64_t first,
                              int64_t end) {
  const T* const values = args.terms + term * chunks_in(args.chunking) + first;
  const int64_t count = end - first;
  double* const sums = shared_memory<double>();
  double sum = 0;
  for (int64_t i = thread_index(); i < args.chunking.items() * count; i += block_size())
    sum += values[i / count * args.chunking.problem.channels + i % count];
  for (int half = block_size() / 2; half > 0; half /= 2) {
    if (thread_index() >= half && thread_index() < 2 * half) sums[thread_index()] = sum;
    __syncthreads();
    if (thread_index() < half) sum += sums[thread_index() + half];
  }
  return sum;
}

template <typename T, int Width>
__global__ void kernel(FewSums<T, Width> args) {
  using Call = FewCall<T, Width>;
  const Problem& problem = args.chunking.problem;
  const int64_t size = problem.size;
  // Column `size` is D beside a row of C, or B beside a row of A.
  const int64_t column = block_index() % (size + 1);
  const int64_t row = block_index() / (size + 1);
  const bool is_beside = column == size;
  if (row < problem.channels) {
    T* const result = is_beside ? args.grad_D : args.grad_C;
    if (result == nullptr) return;
    const double sum =
        sum_of_term(args, is_beside ? Call::kOfD : Call::kOfC + column, row, row + 1);
    if (thread_index() == 0) result[is_beside ? row : row * size + column] = static_cast<T>(sum);
    return;
  }
  double* const result = is_beside ? args.grad_B : args.grad_A;
  if (result == nullptr) return;
  const int64_t own = row - problem.channels;
  const int64_t group = own / size;
  const int64_t n = own % size;
  const double sum = sum_of_term(args, is_beside ? Call::kOfB + n : Call::kOfA + n * Width + column,
                                 problem.first_channel(group), problem.first_channel(group + 1));
  if (thread_index() == 0) result[is_beside ? own : own * size + column] = sum;
}

}  // namespace lagssm::cuda
