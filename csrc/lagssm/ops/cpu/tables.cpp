#include "lagssm/ops/cpu/tables.h"

#include "lagssm/ops/support/views.h"

namespace lagssm::ops {
namespace {

constexpr int64_t kLeastHorizon = 1024;

// An item that says only that its entry has been asked for readouts.
struct SeenBefore {};

// An item for each timescale of the problem's own channels, and null for the others. Those that are
// missing are built side by side, by `build(group)`, for `cost` multiply-adds each.
template <typename Item, typename Build>
std::vector<std::shared_ptr<const Item>> by_timescale(const Cached& cached, const Problem& problem,
                                                      int64_t form, int64_t cost,
                                                      const Build& build) {
  std::vector<std::shared_ptr<const Item>> items(problem.groups);
  std::vector<int64_t> missing;
  const int64_t last = problem.group_of(problem.own_end() - 1);
  for (int64_t group = problem.group_of(problem.own.begin); group <= last; ++group) {
    items[group] = cached.find<Item>({form, group});
    if (!items[group]) missing.push_back(group);
  }
  const int64_t count = std::ssize(missing);
  cpu::run_workers(problem.threads,
                   cpu::workers_for(problem.threads, static_cast<double>(cost * count)), count,
                   [&](const cpu::Share& share) {
                     for (int64_t i = share.begin; i < share.end; ++i) {
                       const int64_t group = missing[i];
                       items[group] = cached.get<Item>({form, group}, [&] { return build(group); });
                     }
                   });
  return items;
}

int64_t channels_of(const Problem& problem, int64_t group) {
  return problem.first_channel(group + 1) - problem.first_channel(group);
}

int64_t readout_cost(const Problem& problem) {
  return 8 * channels_of(problem, 0) * problem.size * problem.size;
}

}  // namespace

template <typename T>
const Cached& CachedTables<T>::matrices() {
  return matrices_ ? *matrices_ : matrices_.emplace(at::TensorList{A_, B_});
}

template <typename T>
template <typename Table>
std::vector<std::shared_ptr<const Table>> CachedTables<T>::of_matrices(const Problem& problem,
                                                                       int64_t extent) {
  const int64_t size = problem.size;
  const Cached& cached = matrices();
  const at::Tensor A = as_type(cached.copy(0), at::kDouble);
  const at::Tensor B = as_type(cached.copy(1), at::kDouble);
  auto tables =
      by_timescale<Table>(cached, problem, extent, 4 * size * size * size, [&](int64_t group) {
        return Table(data_of<const double>(A) + group * size * size,
                     data_of<const double>(B) + group * size, size, extent);
      });
  std::ranges::replace(tables, nullptr, tables[problem.group_of(problem.own.begin)]);
  return tables;
}

template <typename T>
cpu::TableSet<T> CachedTables<T>::for_chunks(const Problem& problem, int64_t chunk) {
  cpu::TableSet<T> tables = of_matrices<cpu::Tables<T>>(problem, chunk);
  // If the powers of a growing A overflow within this chunk, they may not within a shorter one.
  const bool finite = std::ranges::all_of(tables, [](const auto& own) { return own->finite; });
  return finite || chunk <= cpu::kPad ? tables : for_chunks(problem, chunk / 2);
}

template <typename T>
cpu::ResponseSet<T> CachedTables<T>::for_taps(const Problem& problem) {
  int64_t horizon = kLeastHorizon;  // few distinct ones, so that calls of many lengths share tables
  while (horizon < problem.length) horizon *= 32;
  return of_matrices<cpu::Responses<T>>(problem, horizon);
}

template <typename T>
cpu::ReadoutSet<T> CachedTables<T>::readouts(const Problem& problem,
                                             const cpu::TableSet<T>& tables) {
  const Cached cached = matrices().with({C_, D_});
  const int64_t chunk = tables[0]->chunk;
  // In training C is new each time, and the kernel builds these faster, in memory that it reuses.
  if (const Variant variant{chunk, problem.own.begin}; !cached.find<SeenBefore>(variant)) {
    cached.get<SeenBefore>(variant, [] { return SeenBefore(); });
    return {};
  }
  const auto build = [&](int64_t group) {
    const int64_t first = problem.first_channel(group);
    return cpu::KeptReadouts<T>(*tables[group], channels_of(problem, group),
                                data_of<const T>(C_) + first * problem.size,
                                cpu::shifted(data_of<const T>(D_), first));
  };
  const auto kept =
      by_timescale<cpu::KeptReadouts<T>>(cached, problem, chunk, readout_cost(problem), build);
  in_use_.insert(in_use_.end(), kept.begin(), kept.end());
  cpu::ReadoutSet<T> readouts(problem.channels);
  for (int64_t group = 0; group < problem.groups; ++group) {
    if (kept[group] == nullptr) continue;
    int64_t channel = problem.first_channel(group);
    for (const cpu::Readout<T>& readout : kept[group]->readouts) readouts[channel++] = &readout;
  }
  return readouts;
}

template <typename T>
cpu::TapSet<T> CachedTables<T>::taps(const Problem& problem, const cpu::ResponseTaps<T>& source) {
  // A power of two, so that calls of many lengths share their taps.
  const auto lags =
      static_cast<int64_t>(std::bit_ceil<uint64_t>(round_up(problem.length, cpu::kPad)));
  const auto build = [&](int64_t group) {
    const int64_t first = problem.first_channel(group);
    cpu::TapRows<T> rows(channels_of(problem, group), std::min(lags, source.reach(first)));
    source.write(first, rows);
    return rows;
  };
  const auto kept = by_timescale<cpu::TapRows<T>>(matrices().with({C_, D_}), problem, lags,
                                                  readout_cost(problem), build);
  in_use_.insert(in_use_.end(), kept.begin(), kept.end());
  cpu::TapSet<T> taps(kept.size());
  std::ranges::transform(kept, taps.begin(), [](const auto& rows) { return rows.get(); });
  return taps;
}

template class CachedTables<float>;
template class CachedTables<double>;

}  // namespace lagssm::ops
