// The general backward pass: the chunked algorithm transposed, from the last chunk to the first.
//
//   grad_S = grad_Y O^T + grad_S' P^T        grad_U = grad_Y T^T + grad_S' W^T
//
// The forward states are recomputed a tile at a time, from one saved state per tile.
#include "lagssm/cpu/algorithms.h"
#include "lagssm/cpu/chunked/channel_block.h"
#include "lagssm/cpu/support/driver.h"
#include "lagssm/cpu/support/tile_mover.h"
#include "lagssm/cpu/tables/scan.h"

namespace lagssm::cpu {
namespace {

template <typename T>
class BackwardWorker {
 public:
  BackwardWorker(const Tiling& tiling, const TableSet<T>& tables, const Backward<T>& args,
                 SharedGradients<T>& shared, int64_t worker)
      : problem_(tiling.problem),
        tiling_(tiling),
        args_(args),
        shared_(shared),
        worker_(worker),
        width_(tables[0]->width),
        has_y_(args.grad_y.data != nullptr),
        learns_readout_(has_y_ && (args.grad_A || args.grad_B || args.grad_C || args.grad_D)),
        needs_states_(learns_readout_ || args.grad_A),
        block_(tiling, tables, has_y_, learns_readout_),
        own_(tiling, args),
        other_(tiling, args),
        starts_((channels_per_scan(tiling) * tiling.rows * tiling.samples / tiling.chunk + 1) *
                width_),
        grad_states_(starts_.size()),
        carry_size_(tiling.channels * tiling.rows * width_),
        grad_carry_(carry_size_),
        saved_(needs_states_ ? ceil_div(problem_.length, tiling.samples) * carry_size_ : 0),
        chain_((tables[0]->top() + 3) * width_),
        grad_tail_(tiling.chunk) {}

  void run(int64_t task, const ReadoutSums<T>& sums) {
    const std::vector<Tile> tiles = tiling_.tiles(task);
    block_.build(tiles[0], args_.C, args_.D);
    const std::vector<Visit> visits = visits_to(tiles);
    for (size_t i = 0; i <= visits.size() + 1; ++i) {  // stores visit i - 2, loads i, runs i - 1
      if (i >= 2 && !visits[i - 2].saves)
        mover_.store(*visits[i - 2].tile, other_.grad_u.data(), args_.grad_u);
      if (i < visits.size()) {
        if (needs_states_ || args_.grad_B)
          mover_.load(*visits[i].tile, args_.u, other_.inputs.data());
        if (!visits[i].saves) mover_.load(*visits[i].tile, args_.grad_y, other_.grad_y.data());
      }
      if (i >= 1 && i <= visits.size()) visit(visits[i - 1]);
      mover_.finish();
      std::swap(own_, other_);
    }
    block_.finish(tiles[0], sums, [&](int64_t group) { return shared_.of(worker_, group); });
  }

  void finish() { shared_.finish(worker_); }

 private:
  struct Buffers {
    Buffers(const Tiling& tiling, const Backward<T>& args)
        : inputs(tiling.tile_size()),
          grad_y(args.grad_y.data ? tiling.tile_size() : 0),
          grad_u(args.grad_u.data ? tiling.tile_size() : 0) {}

    Buffer<T> inputs;
    Buffer<T> grad_y;
    Buffer<T> grad_u;
  };

  struct Visit {
    const Tile* tile;
    bool saves;     // it only runs forward, to save the state after the tile
    bool is_first;  // no earlier visit has had these rows
    bool turns;     // it is the rows' last tile, where the way back starts
  };

  std::vector<Visit> visits_to(const std::vector<Tile>& tiles) const {
    std::vector<Visit> visits;
    for (size_t begin = 0, end = 0; begin < tiles.size(); begin = end) {
      while (end < tiles.size() && tiles[end].row == tiles[begin].row) ++end;
      const size_t first = visits.size();
      for (size_t i = begin; needs_states_ && i + 1 < end; ++i)
        visits.push_back({&tiles[i], true, visits.size() == first, false});
      for (size_t i = end; i-- > begin;)
        visits.push_back({&tiles[i], false, visits.size() == first, i + 1 == end});
    }
    return visits;
  }

  void visit(const Visit& own) {
    const Tile& tile = *own.tile;
    T* const incoming = shifted(saved_.data(), tile.time / tiling_.samples * carry_size_);
    if (own.is_first && needs_states_)
      load_states(problem_, tile, args_.initial, width_, saved_.data());
    if (own.saves) std::copy_n(incoming, tile.sequences() * width_, incoming + carry_size_);
    if (own.turns) grad_carry_.clear();
    for_each_run(problem_, tile, channels_per_scan(tiling_), [&](int64_t first, int64_t count) {
      Prefetch* const prefetch = mover_.advance(first + count, tile.channels);
      if (needs_states_)
        scan(tile, first, count, own.saves ? incoming + carry_size_ : incoming, prefetch);
      if (own.saves) return;
      scan_back(tile, first, count, prefetch);
      for (int64_t h = first; h < first + count; ++h) finish_channel(tile, first, h, prefetch);
    });
    if (!own.saves && tile.time == 0 && args_.grad_initial)
      store_states(problem_, tile, grad_carry_.data(), width_, args_.grad_initial);
  }

  void scan(const Tile& tile, int64_t first, int64_t count, T* carry, Prefetch* prefetch) {
    scan_starts<T>(block_.tables_of(tile.channel + first), count * tile.rows,
                   tile.samples / tiling_.chunk, own_.inputs + first * tile.rows * tile.samples,
                   tile.time == 0 && args_.initial == nullptr, carry + first * tile.rows * width_,
                   starts_.data(), prefetch);
  }

  // Leaves the gradient of the state after chunk r in row r + 1 of grad_states_.
  void scan_back(const Tile& tile, int64_t first, int64_t count, Prefetch* prefetch) {
    const Tables<T>& tables = block_.tables_of(tile.channel + first);
    const int64_t chunks = tile.samples / tiling_.chunk;
    const int64_t sequences = count * tile.rows;
    const int64_t stride = chunks * width_;
    if (!has_y_) std::fill_n(grad_states_.data(), sequences * stride, T(0));
    for (int64_t h = first; has_y_ && h < first + count; ++h) {
      primitives<T>().multiply({.rows = tile.rows * chunks,
                                .depth = tiling_.chunk,
                                .columns = width_,
                                .left = {own_.grad_y + h * tile.rows * tile.samples, tiling_.chunk},
                                .right = {block_.readouts[h].rows() + width_, width_},
                                .out = {grad_states_ + (h - first) * tile.rows * stride, width_},
                                .prefetch = prefetch});
    }
    for (int64_t s = 0; args_.grad_final && s < sequences; ++s) enter_through_state(tile, first, s);

    T* const carry = grad_carry_ + first * tile.rows * width_;
    Rows<const T> later{carry, width_};
    for (int64_t c = chunks - 1; c >= 0; --c) {
      tables.retreat(tables.top(), sequences, later, {grad_states_ + c * width_, stride}, true);
      later = {grad_states_ + c * width_, stride};
    }
    for (int64_t s = sequences - 1; s >= 0; --s) {
      std::copy_n(carry + s * width_, width_, grad_states_ + (s + 1) * stride);
      std::copy_n(grad_states_ + s * stride, width_, carry + s * width_);
    }
  }

  void finish_channel(const Tile& tile, int64_t first, int64_t h, Prefetch* prefetch) {
    const Tables<T>& tables = block_.tables_of(tile.channel + h);
    const int64_t chunk = tiling_.chunk;
    const int64_t chunks = tile.rows * tile.samples / chunk;
    const int64_t offset = h * chunks * chunk;
    const T* const starts = starts_ + (h - first) * chunks * width_;
    const Rows<const T> grad_ends{grad_states_ + ((h - first) * chunks + 1) * width_, width_};
    if (args_.grad_u.data && has_y_) {
      block_.readouts[h].apply_adjoint(tables, chunks, grad_ends.data, own_.grad_y + offset,
                                       own_.grad_u + offset, prefetch);
    } else if (args_.grad_u.data) {
      primitives<T>().multiply({.rows = chunks,
                                .depth = tables.size,
                                .columns = chunk,
                                .left = grad_ends,
                                .right = {tables.inputs_transposed.data(), chunk},
                                .out = {own_.grad_u + offset, chunk},
                                .prefetch = prefetch});
    }
    if (learns_readout_) {
      block_.gradients[h].add(tables, chunks, starts, own_.inputs + offset, own_.grad_y + offset,
                              prefetch);
    }
    if (auto* shared = shared_.of(worker_, problem_.group_of(tile.channel + h))) {
      shared->add_inputs(chunks, chunk, {own_.inputs + offset, chunk}, grad_ends);
      shared->add_power(tables.top(), chunks, grad_ends, {starts, width_});
    }
    for (int64_t r = 0; args_.grad_final && r < tile.rows; ++r) enter_through_inputs(tile, h, r);
  }

  // The final state is A^samples times the last chunk's start, plus that chunk's inputs through W.
  struct Tail {
    int64_t chunk;
    int64_t samples;  // 0 if the sequence does not end in this tile
    const T* gradient;
  };

  Tail tail_of(const Tile& tile, int64_t h, int64_t r) const {
    const int64_t end = problem_.length_of(tile.row + r) - tile.time;
    if (end <= 0 || end > tile.samples) return {0, 0, nullptr};
    const int64_t chunk = (end - 1) / tiling_.chunk;
    return {chunk, end - chunk * tiling_.chunk,
            args_.grad_final + problem_.state_offset(tile.row + r, tile.channel + h)};
  }

  const T* padded(const Tail& tail) {
    std::fill(std::copy_n(tail.gradient, problem_.size, chain_.data()), chain_ + width_, T(0));
    return chain_.data();
  }

  void enter_through_state(const Tile& tile, int64_t first, int64_t sequence) {
    const int64_t channel = tile.channel + first + sequence / tile.rows;
    const Tail tail = tail_of(tile, channel - tile.channel, sequence % tile.rows);
    if (tail.samples == 0) return;
    const Tables<T>& tables = block_.tables_of(channel);
    const int64_t offset = (sequence * tile.samples / tiling_.chunk + tail.chunk) * width_;

    // chain_ gets the gradient after none, one, two, ... of the powers that make up A^samples.
    padded(tail);
    T* link = chain_.data();
    for (int level = 0; level <= tables.top(); ++level) {
      if ((tail.samples >> level & 1) == 0) continue;
      tables.retreat(level, 1, {link, 0}, {link + width_, 0}, false);
      link += width_;
    }
    add_to(grad_states_ + offset, link, width_);
    if (!args_.grad_A) return;
    const T* state = starts_ + offset;
    for (int level = tables.top(); level >= 0; --level) {
      if ((tail.samples >> level & 1) == 0) continue;
      shared_.of(worker_, problem_.group_of(channel))
          ->add_power(level, 1, {link - width_, 0}, {state, 0});
      tables.advance(level, 1, {state, 0}, {link, 0},
                     false);  // overwrites a link that is no longer needed
      state = link;
      link -= width_;
    }
  }

  void enter_through_inputs(const Tile& tile, int64_t h, int64_t r) {
    const Tail tail = tail_of(tile, h, r);
    if (tail.samples == 0) return;
    const Tables<T>& tables = block_.tables_of(tile.channel + h);
    const int64_t chunk = tiling_.chunk;
    const int64_t offset = (h * tile.rows + r) * tile.samples + tail.chunk * chunk;
    if (args_.grad_u.data) {
      primitives<T>().multiply({.rows = 1,
                                .depth = tables.size,
                                .columns = chunk,
                                .left = {tail.gradient, 0},
                                .right = {tables.inputs_transposed.data(), chunk},
                                .out = {grad_tail_.data(), 0}});
      add_to(own_.grad_u + offset, grad_tail_ + (chunk - tail.samples), tail.samples);
    }
    if (auto* shared = shared_.of(worker_, problem_.group_of(tile.channel + h))) {
      shared->add_inputs(1, tail.samples, {own_.inputs + offset, 0}, {padded(tail), 0});
    }
  }

  const Problem& problem_;
  const Tiling& tiling_;
  const Backward<T>& args_;
  SharedGradients<T>& shared_;
  int64_t worker_;
  int64_t width_;
  bool has_y_;
  bool learns_readout_;
  bool needs_states_;
  ChannelBlock<T> block_;
  Buffers own_;
  Buffers other_;  // the last visit's results, and the next one's inputs
  Buffer<T> starts_;
  Buffer<T> grad_states_;
  int64_t carry_size_;
  Buffer<T> grad_carry_;
  Buffer<T> saved_;
  Buffer<T> chain_;
  Buffer<T> grad_tail_;
  TileMover<T> mover_{problem_};
};

}  // namespace

template <typename T>
void chunked_backward(const Problem& problem, const TableSet<T>& tables, const Backward<T>& args) {
  const bool inner_channels = channels_are_inner(args.u) || channels_are_inner(args.grad_y) ||
                              channels_are_inner(args.grad_u);

  const Tiling tiling = chunk_tiling(problem, *tables[0], inner_channels, 96,
                                     static_cast<double>(6 * tables[0]->width));
  SharedGradients<T> shared(tables, tiling.workers, args.grad_A, args.grad_B);
  drive<T>(problem, tiling.schedule(), {args.grad_C, args.grad_D},
           [&](int64_t worker) { return BackwardWorker<T>(tiling, tables, args, shared, worker); });
  shared.sum();
}

template void chunked_backward(const Problem&, const TableSet<float>&, const Backward<float>&);
template void chunked_backward(const Problem&, const TableSet<double>&, const Backward<double>&);

}  // namespace lagssm::cpu
