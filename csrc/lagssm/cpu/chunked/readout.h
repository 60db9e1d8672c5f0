// A channel's own tables, T and O, and the way back from their gradients to those of C and D.
#pragma once

#include "lagssm/cpu/tables/gradients.h"

namespace lagssm::cpu {

template <typename T>
class Readout {
 public:
  Readout(int64_t width, int64_t chunk);

  void build(const Tables<T>& tables, const T* C, T D);

  /// Frees what only `build` and gradients need.
  void shrink() {
    rows_ = {};
    reversed_kernel_ = {};
  }

  /// y = S O + U T for each chunk. With no inputs, y += S O.
  void apply(const Tables<T>& tables, int64_t chunks, const T* starts, const T* inputs, T* outputs,
             Prefetch* prefetch) const;

  /// grad_u = grad_S' W^T + grad_y T^T for each chunk.
  void apply_adjoint(const Tables<T>& tables, int64_t chunks, const T* grad_ends, const T* grad_y,
                     T* grad_u, Prefetch* prefetch) const;

  /// Row j is C A^j, for j up to and including the chunk size: from row 1 on, this is O^T.
  const T* rows() const { return rows_.data(); }

  /// O, and the first row of T.
  const T* columns() const { return columns_.data(); }
  const T* taps() const { return kernel_ + kernel_.size() / 2; }

 private:
  Buffer<T> rows_;
  Buffer<T> columns_;          // O
  Buffer<T> kernel_;           // zeros, then the first row of T
  Buffer<T> reversed_kernel_;  // the same backwards
};

/// Those of one timescale's channels, for outputs alone. `D` may be null.
template <typename T>
struct KeptReadouts {
  KeptReadouts(const Tables<T>& tables, int64_t channels, const T* C, const T* D)
      : each(static_cast<int64_t>(sizeof(T)) * (tables.width + 2) * tables.chunk) {
    for (int64_t h = 0; h < channels; ++h) {
      Readout<T>& readout = readouts.emplace_back(tables.width, tables.chunk);
      readout.build(tables, C + h * tables.size, D ? D[h] : 0);
      readout.shrink();
    }
  }

  int64_t bytes() const { return each * std::ssize(readouts); }

  int64_t each;
  std::vector<Readout<T>> readouts;
};

/// One for each timescale, built beforehand, or else empty.
template <typename T>
using ReadoutSet = std::vector<std::shared_ptr<const KeptReadouts<T>>>;

/// Accumulates the gradients of one channel's T and O.
template <typename T>
class ReadoutGradient {
 public:
  ReadoutGradient(int64_t width, int64_t chunk);

  void add(const Tables<T>& tables, int64_t chunks, const T* starts, const T* inputs,
           const T* grad_y, Prefetch* prefetch);

  /// Adds to grad_C and grad_D, and to `shared` if that is not null, and starts afresh.
  void finish(const Tables<T>& tables, const Readout<T>& readout, T* grad_C, T* grad_D,
              TableGradients<T>* shared);

 private:
  Buffer<T> rows_;      // as Readout::rows
  Buffer<T> products_;  // the gradient of T's entries, with kPad zeros after each row
};

}  // namespace lagssm::cpu
