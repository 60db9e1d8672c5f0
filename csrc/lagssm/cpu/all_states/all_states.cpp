#include "lagssm/cpu/algorithms.h"
#include "lagssm/cpu/support/driver.h"
#include "lagssm/cpu/tables/gradients.h"
#include "lagssm/cpu/tables/scan.h"

namespace lagssm::cpu {
namespace {

constexpr int64_t kStateSequences = 24;

// A tile's channels lie side by side in the output.
Tiling state_tiling(const Problem& problem, int64_t width) {
  const int64_t channels = std::min<int64_t>(8, ceil_div(problem.channels, problem.groups));
  const int64_t rows = std::min(problem.batch, kStateSequences / channels);
  // An odd number of samples keeps the sequences in different cache sets.
  return {problem, channels,
          rows,    (128 / (channels * rows)) | 1,
          1,       static_cast<double>(width * width)};
}

int64_t states_offset(const Problem& problem, int64_t row, int64_t time, int64_t channel) {
  return (problem.sample(row, time) * problem.channels + channel) * problem.size;
}

// Copies states at times shifted by `delay` to [channel][row][sample][width], zero elsewhere.
template <typename T>
void load_all_states(const Problem& problem, const Tile& tile, const T* states, int64_t delay,
                     int64_t width, T* buffer) {
  std::fill_n(buffer, tile.sequences() * tile.samples * width, T(0));
  const int64_t skipped = std::max<int64_t>(delay - tile.time, 0);
  for (int64_t s = 0; s < tile.sequences(); ++s) {
    const int64_t row = tile.row + s % tile.rows;
    const int64_t count = samples_in(problem, tile, row) - skipped;
    if (count <= 0) continue;
    const int64_t from =
        states_offset(problem, row, tile.time + skipped - delay, tile.channel + s / tile.rows);
    primitives<T>().gather(count, problem.size,
                           {states + from, problem.direction * problem.channels * problem.size, 1},
                           {buffer + (s * tile.samples + skipped) * width, width});
  }
}

template <typename T>
struct StateTiles {
  StateTiles(const Tiling& tiling, int64_t width)
      : problem(tiling.problem),
        inputs(tiling.tile_size()),
        ends(tiling.tile_size() * width),
        carry(tiling.channels * tiling.rows * width) {}

  void forward(const Tables<T>& tables, const Tile& tile, T* incoming, const Forward<T>& args) {
    const int64_t width = tables.width;
    if (tile.time == 0) load_states(problem, tile, args.initial, width, incoming);
    load_tile(problem, tile, args.u, inputs.data());
    const auto target = [&](int64_t r, int64_t t) {
      return args.states + states_offset(problem, tile.row + r, tile.time + t, tile.channel);
    };
    queue.clear();
    for (int64_t r = 0; r < tile.rows; ++r) {
      for (int64_t t = 0, end = samples_in(problem, tile, tile.row + r); t < end; ++t) {
        queue.add(target(r, t), tile.channels * problem.size);
      }
    }
    scan_ends<T>(tables, tile.sequences(), tile.samples, inputs.data(), incoming, ends.data(),
                 queue.start());
    primitives<T>().gather(tile.sequences(), width,
                           {ends + (tile.samples - 1) * width, tile.samples * width, 1},
                           {incoming, width});
    for (int64_t r = 0; r < tile.rows; ++r) {
      for (int64_t t = 0, end = samples_in(problem, tile, tile.row + r); t < end; ++t) {
        primitives<T>().gather(
            tile.channels, problem.size,
            {ends + (r * tile.samples + t) * width, tile.rows * tile.samples * width, 1},
            {target(r, t), problem.size});
      }
    }
  }

  // `later` is A^T times the gradient of the next state. `ends` gets those of this tile's states.
  void backward(const Tables<T>& tables, const Tile& tile, T* later, const Backward<T>& args) {
    const int64_t width = tables.width;
    const int64_t stride = tile.samples * width;
    load_all_states(problem, tile, args.grad_states, 0, width, ends.data());
    for (int64_t s = 0; s < tile.sequences(); ++s)
      add_to(ends + ((s + 1) * stride - width), later + s * width, width);
    for (int64_t t = tile.samples - 1; t > 0; --t) {
      tables.retreat(0, tile.sequences(), {ends + t * width, stride},
                     {ends + (t - 1) * width, stride}, true);
    }
    tables.retreat(0, tile.sequences(), {ends.data(), stride}, {later, width}, false);
    if (tile.time == 0 && args.grad_initial)
      store_states(problem, tile, later, width, args.grad_initial);
    if (!args.grad_u.data) return;
    primitives<T>().multiply_transposed({.rows = 1,
                                         .depth = width,
                                         .columns = tile.sequences() * tile.samples,
                                         .left = {tables.inputs.data(), 0},
                                         .right = {ends.data(), width},
                                         .out = {inputs.data(), 0}});
    store_tile(problem, tile, inputs.data(), args.grad_u);
  }

  void learn(const Tile& tile, int64_t width, const Backward<T>& args,
             TableGradients<T>& gradients) {
    const int64_t count = tile.sequences() * tile.samples;
    load_tile(problem, tile, args.u, inputs.data());
    gradients.add_inputs(count, 1, {inputs.data(), 1}, {ends.data(), width});
    if (!args.grad_A) return;
    const Buffer<T> before(count * width);
    load_all_states(problem, tile, args.states, 1, width, before.data());
    gradients.add_power(0, count, {ends.data(), width}, {before.data(), width});
    if (tile.time > 0) return;
    load_states(problem, tile, args.initial, width, before.data());
    gradients.add_power(0, tile.sequences(), {ends.data(), tile.samples * width},
                        {before.data(), width});
  }

  const Problem& problem;
  Buffer<T> inputs;
  Buffer<T> ends;
  Buffer<T> carry;
  PrefetchQueue queue;
};

template <typename T>
struct StatesForwardWorker {
  void run(int64_t task, const ReadoutSums<T>& /*sums*/) {
    const Problem& problem = tiling.problem;
    for (const Tile& tile : tiling.tiles(task)) {
      for_each_run(problem, tile, tile.channels, [&](int64_t first, int64_t count) {
        tiles.forward(*tables[problem.group_of(tile.channel + first)], tile.run(first, count),
                      tiles.carry + first * tile.rows * tables[0]->width, args);
      });
    }
  }

  const Tiling& tiling;
  const TableSet<T>& tables;
  const Forward<T>& args;
  StateTiles<T> tiles{tiling, tables[0]->width};
};

template <typename T>
struct StatesBackwardWorker {
  void run(int64_t task, const ReadoutSums<T>& /*sums*/) {
    const Problem& problem = tiling.problem;
    const int64_t width = tables[0]->width;
    const std::vector<Tile> in_order = tiling.tiles(task);
    for (size_t i = in_order.size(); i-- > 0;) {
      const Tile& tile = in_order[i];
      if (i + 1 == in_order.size() || in_order[i + 1].time == 0) tiles.carry.clear();
      for_each_run(problem, tile, tile.channels, [&](int64_t first, int64_t count) {
        const int64_t group = problem.group_of(tile.channel + first);
        const Tile run = tile.run(first, count);
        tiles.backward(*tables[group], run, tiles.carry + first * tile.rows * width, args);
        if (auto* gradients = shared.of(worker, group)) tiles.learn(run, width, args, *gradients);
      });
    }
  }

  const Tiling& tiling;
  const TableSet<T>& tables;
  const Backward<T>& args;
  SharedGradients<T>& shared;
  int64_t worker;
  StateTiles<T> tiles{tiling, tables[0]->width};
};

}  // namespace

template <typename T>
void all_states_forward(const Problem& problem, const TableSet<T>& tables, const Forward<T>& args) {
  const Tiling tiling = state_tiling(problem, tables[0]->width);
  drive<T>(problem, tiling.schedule(), {},
           [&](int64_t) { return StatesForwardWorker<T>{tiling, tables, args}; });
}

template <typename T>
void all_states_backward(const Problem& problem, const TableSet<T>& tables,
                         const Backward<T>& args) {
  const Tiling tiling = state_tiling(problem, tables[0]->width);
  SharedGradients<T> shared(tables, tiling.workers, args.grad_A, args.grad_B);
  drive<T>(problem, tiling.schedule(), {}, [&](int64_t worker) {
    return StatesBackwardWorker<T>{tiling, tables, args, shared, worker};
  });
  shared.sum();
}

template void all_states_forward(const Problem&, const TableSet<float>&, const Forward<float>&);
template void all_states_forward(const Problem&, const TableSet<double>&, const Forward<double>&);
template void all_states_backward(const Problem&, const TableSet<float>&, const Backward<float>&);
template void all_states_backward(const Problem&, const TableSet<double>&, const Backward<double>&);

}  // namespace lagssm::cpu
