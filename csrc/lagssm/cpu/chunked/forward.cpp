#include "lagssm/cpu/algorithms.h"
#include "lagssm/cpu/chunked/channel_block.h"
#include "lagssm/cpu/support/driver.h"
#include "lagssm/cpu/support/tile_mover.h"
#include "lagssm/cpu/tables/scan.h"

namespace lagssm::cpu {
namespace {

template <typename T>
class ForwardWorker {
 public:
  ForwardWorker(const Tiling& tiling, const ChunkedTables<T>& tables, const Forward<T>& args,
                const TapProfile* fading)
      : problem_(tiling.problem),
        tiling_(tiling),
        args_(args),
        kept_(tables.readouts),
        tails_(tables.tails),
        fading_(fading),
        width_(tables.shared[0]->width),
        block_(tiling, tables.shared, kept_.empty() && (args.y.data || args.weights.data),
               args.weights.data != nullptr),
        own_(tiling, args),
        other_(tiling, args),
        starts_((channels_per_scan(tiling) * tiling.rows * tiling.samples / tiling.chunk + 1) *
                width_),
        carry_(tiling.channels * tiling.rows * width_),
        partial_(2 * channels_per_scan(tiling) * tiling.rows * width_) {}

  void run(int64_t task, const ReadoutSums<T>& sums) {
    std::vector<Tile> tiles = tiling_.tiles(task);
    std::erase_if(tiles, [&](const Tile& tile) { return has_faded(tile, 0, tile.channels); });
    if (args_.y.data) block_.build(tiles[0], args_.C, args_.D);
    for (size_t i = 0; i <= tiles.size() + 1; ++i) {  // stores tile i - 2, loads i, runs i - 1
      if (i >= 2) mover_.store(tiles[i - 2], other_.outputs.data(), args_.y);
      if (i < tiles.size()) {
        mover_.load(tiles[i], args_.u, other_.inputs.data());
        mover_.load(tiles[i], args_.weights, other_.weights.data());
        if (args_.u.data == nullptr)
          mover_.load(tiles[i], args_.y.as_const(), other_.outputs.data());
      }
      if (i >= 1 && i <= tiles.size()) run_tile(tiles[i - 1]);
      mover_.finish();
      std::swap(own_, other_);
    }
    block_.finish(tiles[0], sums, [](int64_t) { return nullptr; });
  }

 private:
  struct Buffers {
    Buffers(const Tiling& tiling, const Forward<T>& args)
        : inputs(args.u.data ? tiling.tile_size() : 0),
          weights(args.weights.data ? tiling.tile_size() : 0),
          outputs(args.y.data ? tiling.tile_size() : 0) {}

    Buffer<T> inputs;
    Buffer<T> weights;
    Buffer<T> outputs;
  };

  const Readout<T>& kept(int64_t channel) const {
    const int64_t group = problem_.group_of(channel);
    return kept_[group]->readouts[channel - problem_.first_channel(group)];
  }

  bool has_faded(const Tile& tile, int64_t first, int64_t count) const {
    bool faded = fading_ != nullptr;
    for (int64_t h = first; faded && h < first + count; ++h)
      faded = tile.time >= fading_->reach(tile.channel + h);
    return faded;
  }

  // Whether anything reads the state after the tile's last chunk.
  bool needs_carry(const Tile& tile) const {
    for (int64_t row = tile.row; row < tile.row + tile.rows; ++row) {
      if (problem_.length_of(row) + (args_.final ? 1 : 0) > tile.time + tile.samples) return true;
    }
    return false;
  }

  static void ramp(const Tile& tile, T* weights) {
    const auto first = static_cast<T>(tile.time + 1);
    for (int64_t r = 0; r < tile.rows; ++r, weights += tile.samples) {
#pragma omp simd
      for (int t = 0; t < static_cast<int>(tile.samples); ++t)
        weights[t] *= first + static_cast<T>(t);
    }
  }

  void run_tile(const Tile& tile) {
    if (tile.time == 0) load_states(problem_, tile, args_.initial, width_, carry_.data());

    const int64_t chunks = tile.samples / tiling_.chunk;
    const bool carries = needs_carry(tile);
    const int64_t per_channel = tile.rows * tile.samples;
    for_each_run(problem_, tile, channels_per_scan(tiling_), [&](int64_t first, int64_t count) {
      const Tables<T>& tables = block_.tables_of(tile.channel + first);
      Prefetch* const prefetch = mover_.advance(first + count, tile.channels);
      if (has_faded(tile, first, count)) return;
      scan_starts<T>(tables, count * tile.rows, chunks,
                     shifted(own_.inputs.data(), first * per_channel),
                     tile.time == 0 && args_.initial == nullptr,
                     carry_ + first * tile.rows * width_, starts_.data(), prefetch, carries);
      if (args_.final) write_final_states(tables, tile, first, count);
      for (int64_t h = first; h < first + count; ++h) {
        const T* const starts = starts_ + (h - first) * tile.rows * chunks * width_;
        const T* const inputs = shifted(own_.inputs.data(), h * per_channel);
        if (args_.y.data) {
          const Readout<T>& readout = kept_.empty() ? block_.readouts[h] : kept(tile.channel + h);
          readout.apply(tables, tile.rows * chunks, starts, inputs, own_.outputs + h * per_channel,
                        prefetch);
        }
        if (args_.ramps_weights) ramp(tile, own_.weights + h * per_channel);
        if (args_.weights.data) {
          block_.gradients[h].add(tables, tile.rows * chunks, starts, inputs,
                                  own_.weights + h * per_channel, prefetch);
        }
      }
    });
  }

  // For the sequences of this run that end in the tile. With equal lengths they go together.
  void write_final_states(const Tables<T>& tables, const Tile& tile, int64_t first, int64_t count) {
    const int64_t chunk = tiling_.chunk;
    const int64_t stride = tile.samples / chunk * width_;
    const int64_t together = problem_.lengths ? 1 : count * tile.rows;
    for (int64_t s = 0; s < count * tile.rows; s += together) {
      const int64_t end = problem_.length_of(tile.row + s % tile.rows) - tile.time;
      if (end <= 0 || end > tile.samples) continue;
      const int64_t in_tile = first * tile.rows + s;
      Rows<const T> states{starts_ + (s * stride + end / chunk * width_), stride};
      if (end == tile.samples) {
        states = {carry_ + in_tile * width_, width_};
      } else if (const int64_t rest = end % chunk; rest != 0) {
        const Rows<const T> inputs{shifted(own_.inputs.data(), in_tile * tile.samples + end - rest),
                                   tile.samples};
        const Power<T>* const tail =
            tails_.empty() ? nullptr : tails_[problem_.group_of(tile.channel + first)].get();
        const bool at_rest = args_.initial == nullptr && tile.time + end == rest;
        states = {
            scan_partial(tables, tail, together, rest, inputs, states, at_rest, partial_.data()),
            width_};
      }
      for (int64_t i = 0; i < together; ++i) {
        const int64_t offset = problem_.state_offset(tile.row + (in_tile + i) % tile.rows,
                                                     tile.channel + (in_tile + i) / tile.rows);
        if (args_.u.data != nullptr) {
          std::copy_n(states.data + i * states.stride, problem_.size, args_.final + offset);
        } else {
          add_to(args_.final + offset, states.data + i * states.stride, problem_.size);
        }
      }
    }
  }

  const Problem& problem_;
  const Tiling& tiling_;
  const Forward<T>& args_;
  const ReadoutSet<T>& kept_;
  const PowerSet<T>& tails_;
  const TapProfile* fading_;
  int64_t width_;
  ChannelBlock<T> block_;
  Buffers own_;
  Buffers other_;  // the last tile's outputs, and the next one's inputs
  Buffer<T> starts_;
  Buffer<T> carry_;
  Buffer<T> partial_;
  TileMover<T> mover_{problem_};
};

}  // namespace

template <typename T>
void chunked_forward(const Problem& problem, const ChunkedTables<T>& tables, const Forward<T>& args,
                     const TapProfile* fading) {
  const Tables<T>& first = *tables.shared[0];
  const bool inner_channels =
      channels_are_inner(args.u) || channels_are_inner(args.y) || channels_are_inner(args.weights);
  // With nothing to read out, the time goes on a P that is too large for the cache.
  const bool is_all_carry = !args.y.data && !args.weights.data && first.width >= kLargeState;
  const Tiling tiling = chunk_tiling(problem, first, inner_channels, inner_channels ? 48 : 96,
                                     static_cast<double>((args.y.data ? 3 : 1) * first.width),
                                     is_all_carry ? kLargeScanRows : kScanRows);
  drive<T>(problem, tiling.schedule(), {args.grad_C, args.grad_D},
           [&](int64_t) { return ForwardWorker<T>(tiling, tables, args, fading); });
}

template decltype(chunked_forward<float>) chunked_forward;
template decltype(chunked_forward<double>) chunked_forward;

}  // namespace lagssm::cpu
