// What the chunked stream needs of one layer: T and O of tables/tables.h, over two chunks.
#pragma once

#include <cmath>

#include "lagssm/cpu/chunked/readout.h"
#include "lagssm/cpu/streamed/layers.h"

namespace lagssm::cpu {

/// A longer chunk saves on P, but has larger tables and more taps.
constexpr int64_t stream_chunk(int64_t size) { return size < 96 ? 32 : size < 384 ? 64 : 128; }

template <typename T>
struct StreamTables {
  StreamTables(const Problem& sizes, const TableSet<T>& by_group, const LayerReadout<T>& weights,
               int64_t lanes)
      : C(weights.C, weights.C + sizes.channels * sizes.size) {
    const int64_t size = sizes.size;
    const int64_t width = by_group[0]->width;
    const int64_t chunk = by_group[0]->chunk;
    readouts = Buffer<T>(sizes.channels * size * chunk);
    taps = Buffer<T>::zeros(round_up(sizes.channels, lanes) * 2 * chunk);
    Readout<T> in_this(width, chunk);
    Readout<T> in_next(width, chunk);
    for (int64_t h = 0; h < sizes.channels; ++h) {
      const Tables<T>& tables = *by_group[sizes.group_of(h)];
      in_this.build(tables, weights.C + h * size, weights.D[h]);
      in_next.build(tables, in_this.rows() + chunk * width, 0);
      std::copy_n(in_next.columns(), size * chunk, readouts + h * size * chunk);
      T* const own = taps + (h / lanes * 2 * chunk * lanes + h % lanes);
      for (int64_t lag = 0; lag < chunk; ++lag) {
        own[lag * lanes] = in_this.taps()[lag];
        own[(chunk + lag) * lanes] = in_next.taps()[lag];
      }
    }
  }

  bool is_finite() const {
    const auto all_are = [](const Buffer<T>& table) {
      return std::all_of(table.data(), table + table.size(), [](T x) { return std::isfinite(x); });
    };
    return all_are(readouts) && all_are(taps);
  }

  std::vector<T> C;
  Buffer<T> readouts;  ///< C A^(Q + j + 1): (channels, size, chunk)
  Buffer<T> taps;      ///< (vectors, 2 chunk, lanes)
};

}  // namespace lagssm::cpu
