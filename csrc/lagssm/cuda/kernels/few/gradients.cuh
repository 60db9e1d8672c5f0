// The gradient of A pairs each state with the next one's gradient, but states come in the order of
// time and gradients against it. So a thread keeps the state before each piece of its chunk in
// shared memory, and on the way back recomputes one piece's states at a time.
#pragma once

#include "lagssm/cuda/kernels/few/chunk.cuh"

namespace lagssm::cuda {

inline constexpr int kPiecesInChunk = kChunk / kPiece;

/// A thread's states in shared memory, interleaved with those of the others to spare its banks.
template <typename T, int Width, int Tiles = 2>
struct SavedStates {
  static constexpr int kCount = kPiecesInChunk + kPiece;

  static __device__ T& entry(int slot, int n) {
    T* const past_tiles =
        reinterpret_cast<T*>(shared_memory<char>() + Tiles * StagedTile<T>::kBytes);
    return past_tiles[(slot * Width + n) * kWarp + thread_index()];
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

  __device__ void learn_readout() {
    Own state = entering(args_.call.state);
    Own grad_C;
    T grad_D = 0;
    chunk_.forwards([&](int first) {
      if (args_.learns_matrices) Saved::put(first / kPiece, state);
      const Piece<T> u = chunk_.read(args_.call.u, u_, first);
      const Piece<T> grad_y = chunk_.read(args_.call.grad_y, grad_y_, first);
      state = chunk_.advance(state, first, u, [&](int i, const Own& /*before*/, const Own& after) {
        grad_C.add(grad_y.values[i], after);
        grad_D += grad_y.values[i] * u.values[i];
      });
    });
    put_terms(Call::kOfC, grad_C);
    put_term(Call::kOfD, grad_D);
  }

  /// Gives the gradients of u and B.
  __device__ void pass_back() {
    Own gradient = entering(args_.call.gradient);
    Own grad_B;
    chunk_.backwards([&](int first) {
      const Piece<T> grad_y = chunk_.read(args_.call.grad_y, grad_y_, first);
      const Piece<T> u = args_.learns_matrices ? chunk_.read(args_.call.u, u_, first) : Piece<T>{};
      Piece<T> grad_u{};
      gradient = chunk_.retreat(gradient, first, grad_y, [&](int i, const Own& whole) {
        grad_u.values[i] = whole.dot(chunk_.B, chunk_.D * grad_y.values[i]);
        grad_B.add(u.values[i], whole);
      });
      chunk_.write(args_.grad_u, grad_y_, first, grad_u, first % kWarp == 0);
    });
    if (args_.learns_matrices) put_terms(Call::kOfB, grad_B);
  }

  /// After `learn_readout`, which saves the states. In one loop with `pass_back`, it would not fit
  /// in a thread's registers.
  __device__ void learn_A() {
    Own gradient = entering(args_.call.gradient);
    Own grad_A[Width];
    chunk_.backwards([&](int first) {
      const Piece<T> u = chunk_.read(args_.call.u, u_, first);
      chunk_.advance(Saved::get(first / kPiece), first, u,
                     [](int i, const Own& before, const Own& /*after*/) {
                       Saved::put(kPiecesInChunk + i, before);
                     });
      const Piece<T> grad_y = chunk_.read(args_.call.grad_y, grad_y_, first);
      gradient = chunk_.retreat(gradient, first, grad_y, [&](int i, const Own& whole) {
        const Own before = Saved::get(kPiecesInChunk + i);
#pragma unroll
        for (int n = 0; n < Width; ++n) grad_A[n].add(whole[n], before);
      });
    });
#pragma unroll
    for (int n = 0; n < Width; ++n) put_terms(Call::kOfA + n * Width, grad_A[n]);
  }

 private:
  using Own = State<T, Width>;
  using Saved = SavedStates<T, Width>;
  using Call = FewCall<T, Width>;

  __device__ Own entering(const Carried<T>& carried) const {
    return chunk_.exists ? Own::load(Vectors<T>{carried.values, Width}, index_) : Own();
  }

  __device__ void put_term(int number, T value) const {
    if (chunk_.exists) args_.terms[number * chunks_in(args_.call.chunking) + index_] = value;
  }

  __device__ void put_terms(int first, const Own& values) const {
#pragma unroll
    for (int n = 0; n < Width; ++n) put_term(first + n, values[n]);
  }

  const FewGradients<T, Width>& args_;
  int64_t index_;
  FewChunk<T, Width> chunk_;
  typename FewChunk<T, Width>::Stage u_{StagedTile<T>(0)};
  typename FewChunk<T, Width>::Stage grad_y_{StagedTile<T>(1)};  // `pass_back` puts grad_u here
};

template <typename T, int Width>
Geometry geometry(const FewGradients<T, Width>& args) {
  const size_t saved = args.learns_matrices ? SavedStates<T, Width>::kCount : 0;
  return {ceil_div(chunks_in(args.call.chunking), kWarp), kWarp,
          2 * StagedTile<T>::kBytes + sizeof(T) * saved * Width * kWarp};
}

template <typename T, int Width>
__global__ void kernel(FewGradients<T, Width> args) {
  const int64_t index = block_index() * kWarp + thread_index();
  FewBackward<T, Width> pass(args, index);
  if (args.terms != nullptr) pass.learn_readout();
  if (args.learns_matrices) pass.learn_A();
  if (args.grad_u.data != nullptr || args.learns_matrices) pass.pass_back();
}

}  // namespace lagssm::cuda
