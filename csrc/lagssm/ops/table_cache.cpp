#include "lagssm/ops/table_cache.h"

#include <list>
#include <mutex>
#include <span>
#include <typeindex>

#ifdef __GLIBC__
#include <malloc.h>
#endif

#include "lagssm/cpu/support/parallel.h"
#include "lagssm/cpu/tables/snapshot.h"
#include "lagssm/ops/cpu/threads.h"
#include "lagssm/ops/portable_tables.h"
#include "lagssm/ops/views.h"

namespace lagssm::ops {
namespace {

constexpr int64_t kCacheBytes = int64_t{512} << 20;
constexpr size_t kCacheEntries = 1024;
constexpr int64_t kLeastHorizon = 1024;

// One item for each timescale, of the type in its key.
using Items = std::vector<std::shared_ptr<const void>>;

struct CacheKey {
  std::type_index type;
  const void* address;
  int64_t groups;
  int64_t size;
  int64_t extent;
  bool operator==(const CacheKey&) const = default;
};

class TableCache {
 public:
  /// What was last stored for this key: candidates, which may be null or stale.
  Items find(const CacheKey& key) {
    const std::scoped_lock lock(mutex_);
    entries_.remove_if([](const Entry& entry) { return entry.owner.expired(); });
    const auto found = std::ranges::find(entries_, key, &Entry::key);
    if (found == entries_.end()) return Items(key.groups);
    entries_.splice(entries_.begin(), entries_, found);
    return found->items;
  }

  void store(const CacheKey& key, const at::Tensor& owner, const Items& items, int64_t bytes) {
    const std::scoped_lock lock(mutex_);
    entries_.remove_if([&](const Entry& entry) { return entry.key == key; });
    entries_.push_front({key, owner.storage().getWeakStorageImpl(), items, bytes});
    int64_t total = 0;
    for (const Entry& entry : entries_) total += entry.bytes;
    for (auto entry = entries_.end(); --entry != entries_.begin();) {
      if (total <= kCacheBytes && entries_.size() <= kCacheEntries) break;
      // One call may need an entry of each type, and they must not drive each other out.
      if (entry->key.address == key.address && entry->key.type != key.type) continue;
      total -= entry->bytes;
      entry = entries_.erase(entry);
    }
  }

  /// Drops what belongs to `owner`, which may be null, or to nothing. Returns the bytes freed.
  int64_t release(const c10::StorageImpl* owner) {
    const std::scoped_lock lock(mutex_);
    int64_t bytes = 0;
    entries_.remove_if([&](const Entry& entry) {
      const bool is_done = entry.owner.expired() || entry.owner._unsafe_get_target() == owner;
      bytes += is_done ? entry.bytes : 0;
      return is_done;
    });
    return bytes;
  }

  /// Never destroyed: a static layer may be destroyed later, and release its tables.
  static TableCache& instance() {
    static auto* const cache = new TableCache;
    return *cache;
  }

 private:
  struct Entry {
    CacheKey key;
    c10::weak_intrusive_ptr<c10::StorageImpl> owner;
    Items items;
    int64_t bytes;
  };

  std::mutex mutex_;
  std::list<Entry> entries_;  // most recently used first
};

template <typename Table>
struct Built {
  Built(const std::shared_ptr<const cpu::Snapshot>& copy, int64_t extent)
      : source(copy), table(copy->A().data(), copy->B(), copy->size(), extent) {}

  int64_t bytes() const { return table.bytes(); }

  std::weak_ptr<const void> source;
  Table table;
};

// A table of one timescale's channels, and their C and D as they were.
template <typename T, typename Table>
struct ReadOut {
  int64_t bytes() const {
    return (table ? table->bytes() : 0) + std::ssize(C) * static_cast<int64_t>(sizeof(T));
  }

  std::weak_ptr<const void> source;
  std::vector<T> C;
  std::vector<T> D;
  std::optional<Table> table;
};

template <typename T>
bool are_same_bytes(std::span<const T> a, std::span<const T> b) {
  return a.size() == b.size() &&
         (a.empty() || std::memcmp(a.data(), b.data(), a.size_bytes()) == 0);
}

// The cache's items for A, of which `renewed(group, known)` may replace any. Renewing one costs
// `cost` multiply-adds for each entry of its A.
template <typename Item, typename Renew>
Items updated(const at::Tensor& A, int64_t extent, const Renew& renewed,
              const std::function<int64_t(const Items&)>& cost) {
  const CacheKey key{typeid(Item), A.const_data_ptr(), A.size(0), A.size(2), extent};
  const Items known = TableCache::instance().find(key);
  Items current = known;
  const Threads threads = torch_threads();
  cpu::run_workers(threads, cpu::workers_for(threads, static_cast<double>(A.numel() * cost(known))),
                   key.groups, [&](const cpu::Share& share) {
                     for (int64_t group = share.begin; group < share.end; ++group) {
                       if (auto item = renewed(group, static_cast<const Item*>(known[group].get())))
                         current[group] = std::move(item);
                     }
                   });
  if (current != known) {
    int64_t bytes = 0;
    for (const auto& item : current)
      bytes += item ? static_cast<const Item*>(item.get())->bytes() : 0;
    TableCache::instance().store(key, A, current, bytes);
  }
  return current;
}

Items compared_copies(const at::Tensor& A, const at::Tensor& B) {
  const at::Tensor precise_A = as_contiguous(A, at::kDouble);
  const at::Tensor precise_B = as_contiguous(B, at::kDouble);
  const auto* const all_A = data_of<const double>(precise_A);
  const auto* const all_B = data_of<const double>(precise_B);
  const int64_t size = A.size(2);
  const auto renewed = [&](int64_t group,
                           const cpu::Snapshot* known) -> std::shared_ptr<const cpu::Snapshot> {
    const double* const own_A = all_A + group * size * size;
    const double* const own_B = all_B + group * size;
    if (known != nullptr && known->matches(own_A, own_B)) return nullptr;
    return std::make_shared<const cpu::Snapshot>(own_A, own_B, size);
  };
  return updated<cpu::Snapshot>(A, 0, renewed, [](const Items&) { return 32; });
}

}  // namespace

template <typename T>
template <typename Table>
std::vector<std::shared_ptr<const Table>> CachedTables<T>::find_or_build(int64_t extent,
                                                                         int64_t first,
                                                                         int64_t last) {
  if (copies_.empty()) copies_ = compared_copies(A_, B_);
  const auto is_fresh = [&](int64_t group, const void* known) {
    return known != nullptr &&
           static_cast<const Built<Table>*>(known)->source.lock() == copies_[group];
  };
  const Items built = updated<Built<Table>>(
      A_, extent,
      [&](int64_t group, const Built<Table>* known) -> std::shared_ptr<const Built<Table>> {
        if (group < first || group > last || is_fresh(group, known)) return nullptr;
        return std::make_shared<const Built<Table>>(
            std::static_pointer_cast<const cpu::Snapshot>(copies_[group]), extent);
      },
      [&](const Items& known) { return is_fresh(first, known[first].get()) ? 0 : 4 * A_.size(2); });
  std::vector<std::shared_ptr<const Table>> tables;
  tables.reserve(built.size());
  for (int64_t group = 0; group < std::ssize(built); ++group) {
    const auto& item = built[std::clamp(group, first, last)];
    tables.emplace_back(item, &static_cast<const Built<Table>*>(item.get())->table);
  }
  return tables;
}

template <typename T>
cpu::TableSet<T> CachedTables<T>::for_chunks(const Problem& problem, int64_t chunk) {
  cpu::TableSet<T> tables = find_or_build<cpu::Tables<T>>(
      chunk, problem.group_of(problem.own.begin), problem.group_of(problem.own_end() - 1));
  // A shorter chunk may still hold the powers of an A that grows.
  const bool finite = std::ranges::all_of(tables, [](const auto& own) { return own->finite; });
  return finite || chunk <= cpu::kPad ? tables : for_chunks(problem, chunk / 2);
}

template <typename T>
cpu::ResponseSet<T> CachedTables<T>::for_taps(int64_t length) {
  int64_t horizon = kLeastHorizon;  // few, so that calls of many lengths share their tables
  while (horizon < length) horizon *= 32;
  return find_or_build<cpu::Responses<T>>(horizon, 0, A_.size(0) - 1);
}

// One for each timescale, and null for those with none of the problem's own channels. If `waits`,
// there are none at all until C and D come a second time.
template <typename T>
template <typename Table, typename Build>
std::vector<const Table*> CachedTables<T>::find_or_read_out(const Problem& problem, int64_t extent,
                                                            const T* C, const T* D, bool waits,
                                                            const Build& build) {
  using Item = ReadOut<T, Table>;
  const int64_t first = problem.group_of(problem.own.begin);
  const int64_t last = problem.group_of(problem.own_end() - 1);
  const auto rows = [&](const T* all, int64_t size, int64_t group) -> std::span<const T> {
    if (all == nullptr) return {};
    return {all + problem.first_channel(group) * size,
            all + problem.first_channel(group + 1) * size};
  };
  const auto is_same = [&](int64_t group, const Item* known) {
    return known != nullptr && known->source.lock() == copies_[group] &&
           are_same_bytes<T>(known->C, rows(C, problem.size, group)) &&
           are_same_bytes<T>(known->D, rows(D, 1, group));
  };
  const auto renewed = [&](int64_t group, const Item* known) -> std::shared_ptr<const Item> {
    if (group < first || group > last) return nullptr;
    const bool was_seen = is_same(group, known);
    if (was_seen && known->table) return nullptr;
    const std::span<const T> own_C = rows(C, problem.size, group);
    const std::span<const T> own_D = rows(D, 1, group);
    Item item{copies_[group], {own_C.begin(), own_C.end()}, {own_D.begin(), own_D.end()}, {}};
    if (was_seen || !waits) item.table = build(group);
    return std::make_shared<const Item>(std::move(item));
  };
  const auto cost = [&](const Items& known) {
    const bool builds = !waits && !is_same(first, static_cast<const Item*>(known[first].get()));
    return builds ? 8 * problem.own_count() / problem.groups : 0;
  };
  const Items& items = in_use_.emplace_back(updated<Item>(A_, extent, renewed, cost));
  std::vector<const Table*> tables(items.size());
  for (int64_t group = first; group <= last; ++group) {
    const std::optional<Table>& table = static_cast<const Item*>(items[group].get())->table;
    if (!table) return {};
    tables[group] = &*table;
  }
  return tables;
}

template <typename T>
cpu::ReadoutSet<T> CachedTables<T>::readouts(const Problem& problem, const cpu::TableSet<T>& tables,
                                             const T* C, const T* D) {
  const auto build = [&](int64_t group) {
    const int64_t first = problem.first_channel(group);
    return cpu::KeptReadouts<T>(*tables[group], problem.first_channel(group + 1) - first,
                                C + first * problem.size, cpu::shifted(D, first));
  };
  // In training C is new each time, and the kernel builds these faster, in memory that it reuses.
  const auto kept =
      find_or_read_out<cpu::KeptReadouts<T>>(problem, tables[0]->chunk, C, D, true, build);
  cpu::ReadoutSet<T> readouts(kept.empty() ? 0 : problem.channels);
  for (int64_t group = 0; group < std::ssize(kept); ++group) {
    if (kept[group] == nullptr) continue;
    int64_t channel = problem.first_channel(group);
    for (const cpu::Readout<T>& readout : kept[group]->readouts) readouts[channel++] = &readout;
  }
  return readouts;
}

template <typename T>
cpu::TapSet<T> CachedTables<T>::taps(const Problem& problem, const cpu::ResponseTaps<T>& source,
                                     const T* C) {
  // Few, so that calls of many lengths share them.
  const auto lags =
      static_cast<int64_t>(std::bit_ceil<uint64_t>(round_up(problem.length, cpu::kPad)));
  return find_or_read_out<cpu::TapRows<T>>(problem, lags, C, nullptr, false, [&](int64_t group) {
    const int64_t first = problem.first_channel(group);
    cpu::TapRows<T> rows(problem.first_channel(group + 1) - first,
                         std::min(lags, source.reach(first)));
    source.write(first, rows);
    return rows;
  });
}

std::shared_ptr<const PortableTables> cached_portable_tables(
    const at::Tensor& A, const at::Tensor& B, int64_t variant,
    const std::function<PortableTables()>& build) {
  struct Kept {
    std::vector<std::weak_ptr<const void>> sources;
    PortableTables tables;
  };
  const Items copies = compared_copies(A, B);
  const CacheKey key{typeid(Kept), A.const_data_ptr(), A.size(0), A.size(2), variant};
  auto kept = std::static_pointer_cast<const Kept>(TableCache::instance().find(key)[0]);
  const auto is_source = [](const auto& source, const auto& copy) { return source.lock() == copy; };
  if (!kept || !std::ranges::equal(kept->sources, copies, is_source)) {
    kept = std::make_shared<const Kept>(Kept{{copies.begin(), copies.end()}, build()});
    TableCache::instance().store(key, A, {kept}, kept->tables.bytes());
  }
  return {kept, &kept->tables};
}

void release_tables(const at::Tensor& A) {
  const c10::StorageImpl* const owner = A.defined() ? A.storage().unsafeGetStorageImpl() : nullptr;
  [[maybe_unused]] const int64_t bytes = TableCache::instance().release(owner);
#ifdef __GLIBC__
  constexpr int64_t kWorthReturning = int64_t{8} << 20;
  if (bytes > kWorthReturning) malloc_trim(0);  // glibc would keep them in the heap
#endif
}

template class CachedTables<float>;
template class CachedTables<double>;

}  // namespace lagssm::ops
