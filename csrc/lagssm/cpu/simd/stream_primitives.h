// The loops of a stream. Its rows of channels are padded to whole vectors.
#pragma once

#include "lagssm/cpu/simd/recurrence_primitives.h"

namespace lagssm::cpu {

/// An adaptive block's steps are exp(min(a linear map of its input, this)), and so never overflow.
inline constexpr float kLargestLogStep = 20;

/// The next samples of a chunk, for one vector of channels. Arrays have a vector for each sample.
template <typename T>
struct Response {
  int64_t begin;
  int64_t end;
  const T* taps;
  const T* ahead;  ///< what all before the chunk gives to each output
  T* recent;       ///< the chunk's inputs, known up to `begin`
  Rows<const T> inputs;
  Rows<T> outputs;  ///< may be the inputs
};

/// LayerNorm. Past `channels`, the rows of x, `weight` and `bias` hold zeros.
template <typename T>
struct Normalization {
  int64_t channels;
  int64_t width;
  const T* weight;
  const T* bias;
  T epsilon;
};

/// out[r] = onto[r] + bias + sum over k of in[r][k] weight[k], on rows of `width` numbers.
template <typename T>
struct LinearMap {
  int64_t rows;
  int64_t depth;
  int64_t width;
  Rows<const T> in;
  const T* weight;
  const T* bias;
  T* out;
  const T* onto = nullptr;  ///< may be null, or `out`
  int64_t in_step = 1;      ///< from one k to the next
};

template <typename T>
struct StreamPrimitives {
  /// For whole vectors of inputs and outputs. It takes no history, resets or weights.
  void (*recur)(const Recurrence<T>& recurrence);

  void (*respond)(const Response<T>& response);

  /// ahead[j] += sum over i < chunk of taps[chunk + j - i] inputs[i], on vectors.
  void (*spill)(int64_t chunk, const T* taps, const T* inputs, T* ahead);

  /// high + low = diagonal (high + low) + changes, where `low` keeps what `high` rounds away.
  void (*accumulate)(int64_t rows, int64_t width, const T* diagonal, const T* changes, T* high,
                     T* low);

  void (*normalize)(const Normalization<T>& norm, int64_t rows, const T* x, T* out);
  void (*gelu)(int64_t count, T* values);
  void (*tanh)(int64_t count, const T* from, T* to);  ///< these two take any count
  void (*exp)(int64_t count, const T* from, T* to);   ///< of at most kLargestLogStep

  /// A row's bits do not depend on how many there are.
  void (*map)(const LinearMap<T>& map);

  /// The same onto a width of 1, as a dot product. The weight and the rows are padded with zeros.
  void (*map_to_one)(const LinearMap<T>& map);

  /// x += glu(mixed), where a row of `mixed` is twice as wide as one of x.
  void (*add_gated)(int64_t rows, int64_t width, const T* mixed, T* x);
};

}  // namespace lagssm::cpu
