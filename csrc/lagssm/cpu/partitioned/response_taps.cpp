#include "lagssm/cpu/partitioned/taps.h"
#include "lagssm/cpu/support/tiling.h"

namespace lagssm::cpu {
namespace {

// A row of N numbers for each of some channels, which P moves on a chunk at a time.
template <typename T>
class MovingRows {
 public:
  MovingRows(const Responses<T>& responses, int64_t count)
      : responses_(responses),
        count_(count),
        rows_(Buffer<T>::zeros(count * responses.width)),
        next_(rows_.size()) {}

  int64_t count() const { return count_; }
  T* row(int64_t index) const { return rows_ + index * responses_.width; }

  // `power` is P or its transpose, and `half` its shape if A is triangular.
  void multiply_by(const T* power, Shape half) {
    const int64_t width = responses_.width;
    primitives<T>().multiply({.rows = count_,
                              .depth = width,
                              .columns = width,
                              .left = {rows_.data(), width},
                              .right = {power, width},
                              .out = {next_.data(), width},
                              .shape = responses_.triangular ? half : Shape::dense,
                              .diagonal = responses_.diagonal.data()});
    std::swap(rows_, next_);
  }

 private:
  const Responses<T>& responses_;
  int64_t count_;
  Buffer<T> rows_;
  Buffer<T> next_;
};

// Sums weights[j] A^j B over the lags j, from the oldest: the state after reading them backwards.
template <typename T>
class Reader {
 public:
  Reader(const Responses<T>& responses, int64_t lags)
      : responses_(responses),
        lags_(round_up(std::min(responses.reach, lags), kPad)),
        impulses_(
            transposed(responses.impulses, std::min(responses.chunk, lags_), responses.chunk)),
        power_(transposed(responses.power, lags_ > responses.chunk ? responses.width : 0,
                          responses.width)) {}

  void read(Rows<const T> weights, MovingRows<T>& states) const {
    const int64_t chunk = responses_.chunk;
    for (int64_t lag = round_up(lags_, chunk) - chunk; lag >= 0; lag -= chunk) {
      primitives<T>().multiply({.rows = states.count(),
                                .depth = std::min(chunk, lags_ - lag),
                                .columns = responses_.width,
                                .left = {weights.data + lag, weights.stride},
                                .right = {impulses_.data(), responses_.width},
                                .out = {states.row(0), responses_.width},
                                .accumulate = true});
      if (lag > 0) states.multiply_by(power_.data(), Shape::upper);
    }
  }

 private:
  Buffer<T> transposed(const Buffer<T>& matrix, int64_t columns, int64_t stride) const {
    Buffer<T> result(responses_.width * columns);
    primitives<T>().gather(columns, responses_.width, {matrix.data(), 1, stride},
                           {result.data(), responses_.width});
    return result;
  }

  const Responses<T>& responses_;
  int64_t lags_;
  Buffer<T> impulses_;
  Buffer<T> power_;
};

template <typename T>
class ResponseTaps : public Taps<T> {
 public:
  ResponseTaps(const Problem& problem, ResponseSet<T> responses, const T* C, TapSet<T> kept)
      : problem_(problem), responses_(std::move(responses)), C_(C), kept_(std::move(kept)) {}

  bool bounded() const override {
    return std::ranges::all_of(responses_, [](const auto& own) { return own->bounded(); });
  }

  int64_t reach(int64_t channel) const override { return of(channel).reach; }

  TapCosts costs() const override {
    const Responses<T>& own = of(0);
    const double power = static_cast<double>(own.width * own.width) * (own.triangular ? 0.6 : 1);
    const auto width = static_cast<double>(own.width);
    // Typical ranks of the compressed responses, which the plan must not wait to build.
    const double rank = std::min(width, 16 + width / 8);
    return {.tap = width + power / static_cast<double>(own.chunk),
            .lag = rank + (rank * width + power) / 512,
            .state = width * static_cast<double>(std::min(problem_.length, 64 + own.width))};
  }

  void write(int64_t channel, const TapRows<T>& rows) const override {
    for_each_run(problem_, channel, rows.channels(), kPad, [&](int64_t first, int64_t count) {
      const Responses<T>& own = of(channel + first);
      const int64_t lags = round_up(std::min(own.reach, rows.lags()), kPad);
      if (!kept_.empty()) {
        const int64_t group = problem_.group_of(channel + first);
        const Rows<T> kept = kept_[group]->at(channel + first - problem_.first_channel(group));
        return primitives<T>().gather(count, lags, {kept.data, kept.stride, 1}, rows.at(first));
      }
      MovingRows<T> readouts(own, count);
      for (int64_t h = 0; h < count; ++h)
        std::copy_n(C_ + (channel + first + h) * own.size, own.size, readouts.row(h));
      for (int64_t lag = 0; lag < lags; lag += own.chunk) {
        if (lag > 0) readouts.multiply_by(own.power.data(), Shape::lower);
        primitives<T>().multiply({.rows = count,
                                  .depth = own.size,
                                  .columns = std::min(own.chunk, lags - lag),
                                  .left = {readouts.row(0), own.width},
                                  .right = {own.impulses.data(), own.chunk},
                                  .out = rows.at(first, lag)});
      }
    });
  }

  void learn(int64_t channel, const TapRows<T>& gradient,
             const ReadoutSums<T>& sums) const override {
    if (sums.C == nullptr) return;
    for_each_run(problem_, channel, gradient.channels(), kPad, [&](int64_t first, int64_t count) {
      const Responses<T>& own = of(channel + first);
      MovingRows<T> states(own, count);
      const Rows<T> weights = gradient.at(first);
      Reader<T>(own, gradient.lags()).read({weights.data, weights.stride}, states);
      for (int64_t h = 0; h < count; ++h)
        add_to(sums.C + (channel + first + h) * own.size, states.row(h), own.size);
    });
  }

 private:
  const Responses<T>& of(int64_t channel) const { return *responses_[problem_.group_of(channel)]; }

  Problem problem_;
  ResponseSet<T> responses_;
  const T* C_;
  TapSet<T> kept_;
};

}  // namespace

template <typename T>
std::unique_ptr<Taps<T>> response_taps(const Problem& problem, ResponseSet<T> responses, const T* C,
                                       TapSet<T> kept) {
  return std::make_unique<ResponseTaps<T>>(problem, std::move(responses), C, std::move(kept));
}

template decltype(response_taps<float>) response_taps;
template decltype(response_taps<double>) response_taps;

}  // namespace lagssm::cpu
