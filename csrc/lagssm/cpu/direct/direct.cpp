// Short signals do not repay a channel's table O, so they are convolved with the impulse response
//
//   K[Q b + j] = (C P^b) . (A^j B)
//
// and the gradient of C, the sum of grad_K[k] A^k B, is the state after reading grad_K backwards.
#include "lagssm/cpu/algorithms.h"
#include "lagssm/cpu/support/causality.h"
#include "lagssm/cpu/support/driver.h"
#include "lagssm/cpu/tables/scan.h"

namespace lagssm::cpu {
namespace {

constexpr int64_t kDirectChannels = 8;  // of one timescale, as the rows of a register tile

template <typename T>
class DirectWorker {
 public:
  DirectWorker(const Tiling& tiling, const TableSet<T>& tables, const Forward<T>& args)
      : problem_(tiling.problem),
        tiling_(tiling),
        tables_(tables),
        args_(args),
        width_(tables[0]->width),
        chunk_(tables[0]->chunk),
        span_(round_up(problem_.length, chunk_)),
        inputs_(tiling.tile_size()),
        weights_(args.weights.data ? tiling.tile_size() : 0),
        outputs_(args.y.data ? tiling.tile_size() : 0),
        kernels_(Buffer<T>::zeros(args.y.data ? tiling.channels * (kPad + span_) : 0)),
        grad_kernels_(args.weights.data ? tiling.channels * span_ : 0),
        states_(kDirectChannels * tiling.rows * span_ / chunk_ * width_),
        scratch_(kDirectChannels * (kPad + span_)) {}

  void run(int64_t task, const ReadoutSums<T>& sums) {
    const std::vector<Tile> tiles = tiling_.tiles(task);
    const Tile& block = tiles[0];
    if (args_.y.data) {
      for_each_run(problem_, block, kDirectChannels,
                   [&](int64_t first, int64_t count) { build_kernels(block, first, count); });
    }
    grad_kernels_.clear();
    for (size_t i = 0; i < tiles.size(); ++i) {
      queue_.clear();
      if (i + 1 < tiles.size()) queue_.add(problem_, tiles[i + 1], args_.u);
      run_tile(tiles[i], queue_.start());
    }
    if (args_.weights.data) {
      for_each_run(problem_, block, kDirectChannels, [&](int64_t first, int64_t count) {
        finish_gradients(block, first, count, sums.C, sums.D);
      });
    }
  }

 private:
  T* kernel(int64_t h) const { return kernels_ + (h * (kPad + span_) + kPad); }

  void build_kernels(const Tile& block, int64_t first, int64_t count) {
    const Primitives<T>& simd = primitives<T>();
    const int64_t channel = block.channel + first;
    const Tables<T>& tables = *tables_[problem_.group_of(channel)];
    const int64_t chunks = span_ / chunk_;
    const int64_t stride = chunks * width_;
    for (int64_t h = 0; h < count; ++h) {
      T* const row = states_ + h * stride;
      std::fill(std::copy_n(args_.C + (channel + h) * problem_.size, problem_.size, row),
                row + width_, T(0));
    }
    for (int64_t c = 1; c < chunks; ++c) {
      tables.retreat(tables.top(), count, {states_ + (c - 1) * width_, stride},
                     {states_ + c * width_, stride}, false);
    }
    simd.multiply({.rows = count * chunks,
                   .depth = problem_.size,
                   .columns = chunk_,
                   .left = {states_.data(), width_},
                   .right = {tables.inputs_transposed.data(), chunk_},
                   .out = {scratch_.data(), chunk_}});
    for (int64_t h = 0; h < count; ++h) {  // W lists each chunk backwards
      simd.gather(chunks, chunk_, {scratch_ + (h * span_ + chunk_ - 1), chunk_, -1},
                  {kernel(first + h), chunk_});
      if (args_.D) kernel(first + h)[0] += args_.D[channel + h];
    }
  }

  void run_tile(const Tile& tile, Prefetch* prefetch) {
    const Primitives<T>& simd = primitives<T>();
    const int64_t length = round_up(std::min(tile.samples, problem_.length), kPad);
    load_tile(problem_, tile, args_.u, inputs_.data());
    if (args_.weights.data) load_tile(problem_, tile, args_.weights, weights_.data());
    for (int64_t s = 0; s < tile.sequences(); ++s) {
      const int64_t h = s / tile.rows;
      const T* const inputs = inputs_ + s * tile.samples;
      if (args_.y.data) {
        const auto product = [&](const T* from, T* to) {
          simd.convolve(length, from, kernel(h), to, false);
        };
        T* const outputs = outputs_ + s * tile.samples;
        product(inputs, outputs);
        keep_causal(length, Direction::forward, inputs, outputs, product);
      }
      if (args_.weights.data) {  // a correlation: convolve with the weights backwards
        std::fill_n(scratch_.data(), kPad, T(0));
        simd.gather(1, length, {weights_ + (s * tile.samples + length - 1), 0, -1},
                    {scratch_ + kPad, 0});
        simd.convolve(length, inputs, scratch_ + kPad, grad_kernels_ + ((h + 1) * span_ - length),
                      true);
      }
    }
    if (args_.y.data) store_tile(problem_, tile, outputs_.data(), args_.y);
    if (!args_.final) return;
    for_each_run(problem_, tile, kDirectChannels,
                 [&](int64_t first, int64_t count) { encode(tile, first, count, prefetch); });
  }

  // With no initial state, moving each row's end to the tile's end leaves no partial chunk.
  void encode(const Tile& tile, int64_t first, int64_t count, Prefetch* prefetch) {
    T* const inputs = inputs_ + first * tile.rows * tile.samples;
    for (int64_t r = 0; r < tile.rows; ++r) {
      const int64_t gap = tile.samples - problem_.length_of(tile.row + r);
      for (int64_t h = 0; gap > 0 && h < count; ++h) {
        T* const row = inputs + (h * tile.rows + r) * tile.samples;
        std::fill(row, std::shift_right(row, row + tile.samples, gap), T(0));
      }
    }
    const int64_t chunks = tile.samples / chunk_;
    scan_ends<T>(*tables_[problem_.group_of(tile.channel + first)], count * tile.rows, chunks,
                 inputs, nullptr, states_.data(), prefetch);
    store_states<T>(problem_, tile.run(first, count), states_ + (chunks - 1) * width_,
                    chunks * width_, args_.final);
  }

  void finish_gradients(const Tile& block, int64_t first, int64_t count, T* grad_C, T* grad_D) {
    const int64_t channel = block.channel + first;
    const int64_t chunks = span_ / chunk_;
    scan_ends<T>(*tables_[problem_.group_of(channel)], count, chunks, grad_kernels_ + first * span_,
                 nullptr, states_.data(), nullptr);
    for (int64_t h = 0; h < count; ++h) {
      if (grad_D) grad_D[channel + h] += grad_kernels_[(first + h + 1) * span_ - 1];
      if (grad_C) {
        add_to(grad_C + (channel + h) * problem_.size, states_ + ((h + 1) * chunks - 1) * width_,
               problem_.size);
      }
    }
  }

  const Problem& problem_;
  const Tiling& tiling_;
  const TableSet<T>& tables_;
  const Forward<T>& args_;
  int64_t width_;
  int64_t chunk_;
  int64_t span_;
  Buffer<T> inputs_;
  Buffer<T> weights_;
  Buffer<T> outputs_;
  Buffer<T> kernels_;
  Buffer<T> grad_kernels_;  // each backwards
  Buffer<T> states_;
  Buffer<T> scratch_;
  PrefetchQueue queue_;
};

}  // namespace

template <typename T>
void direct_forward(const Problem& problem, const TableSet<T>& tables, const Forward<T>& args) {
  const int64_t length = round_up(problem.length, tables[0]->chunk);
  const Tiling tiling(problem, kPad, ceil_div(256, length), length, tables[0]->chunk,
                      static_cast<double>(length + 2 * tables[0]->width) / 2);
  drive<T>(problem, tiling.schedule(), {args.grad_C, args.grad_D},
           [&](int64_t) { return DirectWorker<T>(tiling, tables, args); });
}

template void direct_forward(const Problem&, const TableSet<float>&, const Forward<float>&);
template void direct_forward(const Problem&, const TableSet<double>&, const Forward<double>&);

}  // namespace lagssm::cpu
