// The recurrence with fixed A and B over one thread's chunk, in either direction.
#pragma once

#include "lagssm/cuda/kernels/few/rotation.cuh"

namespace lagssm::cuda {

template <typename T, int Width>
class FewChunk : public ChunkWalk<T, Width> {
  using Walk = ChunkWalk<T, Width>;
  using Walk::call_, Walk::problem;

 public:
  using Own = State<T, Width>;
  using Walk::C, Walk::count, Walk::place_of, Walk::resets_from;

  __device__ FewChunk(const FewCall<T, Width>& call, int64_t index) : Walk(call, index) {
    const int size = this->size();
    const int64_t group = problem().group_of(this->channel);
    constexpr int kAtOnce = least(Width * Width, kWarp / 2);
    const StagedTile<T> tile(0);
    Own low[Width];
#pragma unroll
    for (int first = 0; first < Width * Width; first += kAtOnce) {
      tile.template gather<kAtOnce>(group, [&](int64_t own, int entry) {
        const int i = (first + entry) / Width;
        const int j = (first + entry) % Width;
        return i < size && j < size ? call.A[(own * size + i) * size + j] : 0.0;
      });
#pragma unroll
      for (int entry = 0; entry < kAtOnce; ++entry) {
        const int i = (first + entry) / Width;
        const int j = (first + entry) % Width;
        change_[i][j] = tile.own_row()[entry];
        low[i][j] = tile.own_row()[kAtOnce + entry];
      }
    }
    rotation_ = Rotation::take_from(size, change_, low);
    B = Own::load(Vectors<const double>{call.B, size}, group);
  }

  /// Runs the piece from position `first` on, and calls visit(i, state before, state after).
  template <typename Visit>
  __device__ Own advance(Own state, int first, const Piece<T>& u, const Visit& visit) const {
    const unsigned resets = resets_from(first);
#pragma unroll
    for (int i = 0; i < kPiece; ++i) {
      if (first + i >= count) break;
      const Own before = (resets >> i & 1) != 0 ? Own() : state;
      Own step;
#pragma unroll
      for (int n = 0; n < Width; ++n) step[n] = change_[n].dot(before, B[n] * u.values[i]);
      state = rotation_.apply(size(), before, step);
      visit(i, before, state);
    }
    return state;
  }

  /// The transpose: from the gradient of the state after the piece to that of the state before it.
  /// It calls visit(i, the whole gradient of the state after sample i).
  template <typename Visit>
  __device__ Own retreat(Own gradient, int first, const Piece<T>& grad_y,
                         const Visit& visit) const {
    const unsigned resets = resets_from(first);
    const Vectors<const T> direct{call_.grad_states, size()};
    const Rotation back = rotation_.transposed();
    // A compensated sum, since the entries of a gradient cancel in that of u.
    Own low;
#pragma unroll
    for (int i = kPiece - 1; i >= 0; --i) {
      if (first + i >= count) continue;
      low.add(grad_y.values[i], C);
      if (direct.data != nullptr) low.add(1, Own::load(direct, place_of(first + i)));
      Own whole = gradient;
      whole.add(1, low);
      visit(i, whole);
      Own step;
#pragma unroll
      for (int n = 0; n < Width; ++n) step.add(whole[n], change_[n]);
      step = back.apply(size(), low, step);
      const Own next = back.apply(size(), gradient, step);
      low = back.rounding_of(size(), gradient, step, next);
      gradient = next;
      if ((resets >> i & 1) != 0) gradient = low = Own();
    }
    return gradient;
  }

  Own B;

 private:
  __device__ int size() const { return static_cast<int>(problem().size); }

  Rotation rotation_;
  Own change_[Width];  // A less the rotation
};

}  // namespace lagssm::cuda
