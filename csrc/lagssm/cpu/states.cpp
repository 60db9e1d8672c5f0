// Every state costs a product with A, so this is the scan with chunks of one sample.
#include "lagssm/cpu/kernels.h"
#include "lagssm/cpu/scan.h"
#include "lagssm/cpu/table_gradients.h"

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
  return ((row * problem.length + time) * problem.channels + channel) * problem.size;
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
    primitives<T>().gather(count, problem.size, {states + from, problem.channels * problem.size, 1},
                           {buffer + (s * tile.samples + skipped) * width, width});
  }
}

template <typename T>
struct StatesWorker {
  StatesWorker(const Tiling& tiling, int64_t width)
      : problem(tiling.problem),
        inputs(tiling.tile_size()),
        ends(tiling.tile_size() * width),
        carry(tiling.channels * tiling.rows * width) {}

  void forward(const Tables<T>& tables, const Tile& tile, T* incoming, const Forward<T>& args,
               T* states) {
    const int64_t width = tables.width;
    if (tile.time == 0) load_states(problem, tile, args.initial, width, incoming);
    load_tile(problem, tile, args.u, inputs.data());
    const auto target = [&](int64_t r, int64_t t) {
      return states + states_offset(problem, tile.row + r, tile.time + t, tile.channel);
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
  void backward(const Tables<T>& tables, const Tile& tile, T* later, const Backward<T>& args,
                const T* grad_states) {
    const int64_t width = tables.width;
    const int64_t stride = tile.samples * width;
    load_all_states(problem, tile, grad_states, 0, width, ends.data());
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

  void learn(const Tile& tile, int64_t width, const Backward<T>& args, const T* states,
             TableGradients<T>& gradients) {
    const int64_t count = tile.sequences() * tile.samples;
    load_tile(problem, tile, args.u, inputs.data());
    gradients.add_inputs(count, 1, {inputs.data(), 1}, {ends.data(), width});
    if (!args.grad_A) return;
    const Buffer<T> before(count * width);
    load_all_states(problem, tile, states, 1, width, before.data());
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

}  // namespace

template <typename T>
void states_forward(const Problem& problem, const TableSet<T>& tables, const Forward<T>& args,
                    T* states) {
  const int64_t width = tables[0]->width;
  const Tiling tiling = state_tiling(problem, width);
  run_workers(tiling.workers, tiling.tasks(), [&](const Share& share) {
    StatesWorker<T> worker(tiling, width);
    for (int64_t task = share.begin; task < share.end; ++task) {
      for (const Tile& tile : tiling.tiles(task)) {
        for_each_run(problem, tile, tile.channels, [&](int64_t first, int64_t count) {
          worker.forward(*tables[problem.group_of(tile.channel + first)], tile.run(first, count),
                         worker.carry + first * tile.rows * width, args, states);
        });
      }
    }
  });
}

template <typename T>
void states_backward(const Problem& problem, const TableSet<T>& tables, const Backward<T>& args,
                     const T* states, const T* grad_states) {
  const int64_t width = tables[0]->width;
  const Tiling tiling = state_tiling(problem, width);
  SharedGradients<T> shared(tables, tiling.workers, args.grad_A, args.grad_B);
  run_workers(tiling.workers, tiling.tasks(), [&](const Share& share) {
    StatesWorker<T> worker(tiling, width);
    worker.carry.clear();
    for (int64_t task = share.begin; task < share.end; ++task) {
      const std::vector<Tile> tiles = tiling.tiles(task);
      for (size_t i = tiles.size(); i-- > 0;) {
        const Tile& tile = tiles[i];
        for_each_run(problem, tile, tile.channels, [&](int64_t first, int64_t count) {
          const int64_t group = problem.group_of(tile.channel + first);
          const Tile run = tile.run(first, count);
          worker.backward(*tables[group], run, worker.carry + first * tile.rows * width, args,
                          grad_states);
          if (auto* gradients = shared.of(share.worker, group))
            worker.learn(run, width, args, states, *gradients);
        });
        if (tile.time == 0) worker.carry.clear();
      }
    }
  });
  shared.sum();
}

template void states_forward(const Problem&, const TableSet<float>&, const Forward<float>&, float*);
template void states_forward(const Problem&, const TableSet<double>&, const Forward<double>&,
                             double*);
template void states_backward(const Problem&, const TableSet<float>&, const Backward<float>&,
                              const float*, const float*);
template void states_backward(const Problem&, const TableSet<double>&, const Backward<double>&,
                              const double*, const double*);

}  // namespace lagssm::cpu
