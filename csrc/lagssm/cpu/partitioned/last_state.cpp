// The last state from rest: the sum of A^j B times the sample j before the end. The responses come
// from tables/compressed_responses.h, and the samples stay a sequence to a lane, with no transpose.
#include "lagssm/cpu/algorithms.h"
#include "lagssm/cpu/support/tiling.h"

namespace lagssm::cpu {
namespace {

constexpr int64_t kVectorsAtOnce = 4;  // side by side, as the columns of a register tile
constexpr int64_t kSliceLags = 64;     // of those, which fit the first-level cache

template <typename T>
class LastStateWorker {
 public:
  LastStateWorker(const Problem& backwards, const LastStateTables<T>& tables,
                  const Forward<T>& args)
      : problem_(backwards),
        tables_(tables),
        final_(args.final),
        u_(backwards, args.u),
        width_(round_up(backwards.size, kPad)),
        samples_(Buffer<T>::zeros(kSliceLags * columns_)),
        spare_(kSliceLags * lanes_),
        moments_(tables.polynomials->values.back().size() / lags_of_block(kLagBlocks - 1) *
                 columns_),
        states_(columns_ * width_),
        aged_(backwards.length > kLagEdges.back() ? states_.size() : 0) {}

  /// Takes the rows of up to kVectorsAtOnce vectors, from the oldest block of lags to the newest.
  void run(const Sequences& rows) {
    rows_ = rows;
    together_ = lanes_ / rows.channels;
    const int64_t longest = problem_.longest_of(rows.row, rows.rows);
    runs_.clear();
    int64_t lags = 0;
    for_each_run(problem_, rows.channel, rows.channels, lanes_, [&](int64_t first, int64_t count) {
      const int64_t reach = std::min(longest, tables_.taps.reach(rows.channel + first));
      runs_.push_back(
          {first, count, reach, tables_.responses[problem_.group_of(rows.channel + first)].get()});
      lags = std::max(lags, reach);
    });
    std::fill_n(states_.data(), rows.channels * rows.rows * width_, T(0));
    constexpr int64_t kOld = lags_of_block(kLagBlocks - 1);
    for (int64_t lag = round_up(lags, kOld) - kOld; lag >= kOld; lag -= kOld) {
      age_states(lag + kOld);
      add_block(kLagBlocks - 1, lag);
    }
    for (int block = kLagBlocks - 2; block >= 0; --block) add_block(block, kLagEdges.at(block));
    store_states<T>(problem_, {rows.channel, rows.channels, rows.row, rows.rows, 0, 0},
                    states_.data(), width_, final_);
  }

 private:
  // Channels that share a timescale.
  struct Run {
    int64_t first;
    int64_t count;
    int64_t reach;
    const CompressedResponses<T>* responses;
  };

  T* states_of(const Run& run) const { return states_ + run.first * rows_.rows * width_; }

  // Of the runs that have taken in lags from `lag` on.
  void age_states(int64_t lag) {
    for (const Run& run : runs_) {
      if (run.reach <= lag) continue;
      const int64_t count = run.count * rows_.rows;
      simd_.multiply({.rows = count,
                      .depth = width_,
                      .columns = width_,
                      .left = {states_of(run), width_},
                      .right = {run.responses->ageing.transposed.data(), width_},
                      .out = {aged_.data(), width_},
                      .shape = run.responses->triangular ? Shape::upper : Shape::dense,
                      .diagonal = run.responses->ageing.diagonal.data()});
      std::copy_n(aged_.data(), count * width_, states_of(run));
    }
  }

  void add_block(int block, int64_t start) {
    const int64_t size = lags_of_block(block);
    int64_t lags = 0;
    for (const Run& run : runs_) lags = std::max(lags, std::min(size, run.reach - start));
    for (int64_t lag = round_up(lags, kSliceLags) - kSliceLags; lag >= 0; lag -= kSliceLags) {
      const int64_t depth = std::min(kSliceLags, lags - lag);
      load_slice(start + lag, depth);
      int64_t degrees = 0;
      for (const Run& run : runs_) {
        const auto& own = run.responses->blocks.at(block);
        if (!own.is_dense && run.reach > start) degrees = std::max(degrees, own.count);
        if (own.is_dense && run.reach > start + lag)
          add_products(run, depth, samples_.data(), own.rows + lag * width_);
      }
      simd_.multiply({.rows = degrees,
                      .depth = depth,
                      .columns = ceil_div(rows_.rows, together_) * lanes_,
                      .left = {tables_.polynomials->values.at(block) + lag, size},
                      .right = {samples_.data(), columns_},
                      .out = {moments_.data(), columns_},
                      .accumulate = lag + depth < lags});
    }
    for (const Run& run : runs_) {
      const auto& own = run.responses->blocks.at(block);
      if (!own.is_dense && run.reach > start)
        add_products(run, own.count, moments_.data(), own.rows.data());
    }
  }

  void load_slice(int64_t lag, int64_t count) {
    for (int64_t r = 0; r < rows_.rows; r += together_) {
      const Sequences own{rows_.channel, rows_.channels, rows_.row + r,
                          std::min(together_, rows_.rows - r)};
      simd_.by_lane.copy(count, u_.read(own, lag, count, spare_.data()),
                         {samples_ + r / together_ * lanes_, columns_},
                         u_.lookahead(own, lag - kSliceLags));
    }
  }

  // The run's states gain `depth` rows of a table, weighted by their own lanes of `weights`.
  void add_products(const Run& run, int64_t depth, const T* weights, const T* table) {
    for (int64_t r = 0; r < rows_.rows; ++r) {
      const int64_t lane = r / together_ * lanes_ + r % together_ * rows_.channels + run.first;
      simd_.multiply({.rows = run.count,
                      .depth = depth,
                      .columns = width_,
                      .left = {weights + lane, columns_},
                      .right = {table, width_},
                      .out = {states_of(run) + r * width_, rows_.rows * width_},
                      .accumulate = true,
                      .left_transposed = true});
    }
  }

  const Primitives<T>& simd_ = primitives<T>();
  int64_t lanes_ = simd_.by_lane.lanes;
  int64_t columns_ = kVectorsAtOnce * lanes_;
  const Problem& problem_;
  const LastStateTables<T>& tables_;
  T* final_;
  LaneView<const T> u_;
  int64_t width_;
  Sequences rows_{};
  int64_t together_ = 1;  // rows in a vector
  std::vector<Run> runs_;
  Buffer<T> samples_;  // [lag][lane]
  Buffer<T> spare_;
  Buffer<T> moments_;  // [degree][lane]
  Buffer<T> states_;   // [channel][row][width]
  Buffer<T> aged_;
};

}  // namespace

template <typename T>
void write_last_states(const Problem& problem, const LastStateTables<T>& tables,
                       const Forward<T>& args) {
  Problem backwards = problem;
  backwards.reversed = true;
  const int64_t lanes = primitives<T>().by_lane.lanes;
  // Rows come first, so that each thread gets timescales of every reach.
  std::vector<Sequences> tasks;
  for (int64_t row = 0; row < problem.batch; row += kVectorsAtOnce) {
    for (int64_t channel = problem.own.begin; channel < problem.own_end(); channel += lanes) {
      const int64_t channels = std::min(lanes, problem.own_end() - channel);
      const int64_t rows = kVectorsAtOnce * (lanes / channels);
      if (row % rows == 0)
        tasks.push_back({channel, channels, row, std::min(rows, problem.batch - row)});
    }
  }
  const double cost =
      static_cast<double>(problem.batch * problem.own_count()) *
      (tables.taps.costs().state + tables.taps.costs().lag * static_cast<double>(problem.length));
  run_workers(problem.threads, workers_for(problem.threads, cost), std::ssize(tasks),
              [&](const Share& share) {
                LastStateWorker<T> worker(backwards, tables, args);
                for (int64_t task = share.begin; task < share.end; ++task) worker.run(tasks[task]);
              });
}

template decltype(write_last_states<float>) write_last_states;
template decltype(write_last_states<double>) write_last_states;

}  // namespace lagssm::cpu
