// The CUDA kernels, as plain functions. Each queues one launch on `stream`, and throws if it fails.
// Signals have any strides; everything else is contiguous. Null pointers are absent or unwanted.
#pragma once

#include "lagssm/problem.h"

namespace lagssm::cuda {

using Stream = void*;

inline constexpr int kChunkLevels = 6;
inline constexpr int64_t kChunk = 1 << kChunkLevels;

/// Channels laid out as `per_group` slots for each timescale, so that cuBLAS sees equal batches.
/// A packed signal is (slots, batch, chunks * kChunk), with zeros in spare slots and past row ends.
struct Slots {
  Problem problem;
  int64_t per_group;
  int64_t chunks;

  LAGSSM_HOST_DEVICE int64_t count() const { return problem.groups * per_group; }

  /// -1 for a spare slot.
  LAGSSM_HOST_DEVICE int64_t channel_of(int64_t slot) const {
    const int64_t group = slot / per_group;
    const int64_t channel = problem.first_channel(group) + slot % per_group;
    return channel < problem.first_channel(group + 1) ? channel : -1;
  }
};

/// A matrix for each timescale, applied to row vectors, as `matrix` plus a diagonal of ones and
/// zeros: near the identity, float32 can hold only the difference.
template <typename T>
struct Transition {
  const T* matrix;    ///< (groups, size, size)
  const T* diagonal;  ///< (groups, size)
  int64_t groups;
  int64_t size;
};

/// x' = x M + values[i] along each segment of each sequence, all segments at once.
template <typename T>
struct Carry {
  enum class Keep : uint8_t { nothing, before, after };  ///< which x replaces values[i]

  Transition<T> transition;
  int64_t sequences;  ///< per timescale
  int64_t count;
  int64_t segment;
  bool reversed;
  Keep keep;
  T* values;        ///< (groups * sequences, count, size)
  const T* starts;  ///< (groups * sequences, segments, size)
  T* ends;          ///< likewise
};

template <typename T>
struct AllStates {
  Slots slots;
  Transition<T> transition;
  const T* B;
  const T* inputs;  ///< packed
  const T* starts;  ///< (slots, batch, chunks, size)
  T* states;        ///< (batch, length, channels, size)
};

template <typename T>
struct Step {
  Problem problem;
  const double* A;
  const double* B;
  const T* u;  ///< (batch, channels)
  const T* C;
  const T* D;
  const T* initial;
  T* y;
  T* final;
};

/// The steps that vary of cpu/legs.h. Signals are (batch, length, channels).
struct Legs {
  Problem problem;
  const double* decays;
  double* rule;    ///< (2 size + 1, size): Gauss nodes, phi_m(z_j) q_j, and its transpose
  double* signal;  ///< forward: u, replaced by C . c if there is a C. Backward: gets B . gradient
  const double* C;
  double* state;   ///< the first state or gradient, replaced by the last
  double* states;  ///< forward: gets every state. Backward: their own gradients, made total
};

/// `Io` is the tensor's dtype, and `T` the one that sums accumulate in.
template <typename Io, typename T>
void pack(Stream stream, const Slots& slots, Signal<const Io> signal, T* packed);
template <typename Io, typename T>
void unpack(Stream stream, const Slots& slots, const T* packed, Signal<Io> signal);

/// Within each chunk, out[j] += the sum over i <= j of in[i] kernel[j - i]; or, reversed, over
/// i >= j of in[i] kernel[i - j]. `kernels` is (slots, kChunk).
template <typename T>
void causal_product(Stream stream, const Slots& slots, const T* kernels, const T* in, T* out,
                    bool reversed);

template <typename T>
void carry(Stream stream, const Carry<T>& args);
template <typename T>
void all_states(Stream stream, const AllStates<T>& args);
template <typename T>
void step(Stream stream, const Step<T>& args);

void legs_forward(Stream stream, const Legs& args);
void legs_backward(Stream stream, const Legs& args);

}  // namespace lagssm::cuda
