#include "lagssm/ops/table_cache.h"

#include <list>
#include <mutex>
#include <typeindex>

#ifdef __GLIBC__
#include <malloc.h>
#endif

#include "lagssm/cpu/support/parallel.h"
#include "lagssm/cpu/tables/snapshot.h"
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

// The cache's items for A, of which `renewed(group, known)` may replace any. Renewing one costs
// `cost` multiply-adds for each entry of its A.
template <typename Item, typename Renew>
Items updated(const at::Tensor& A, int64_t extent, const Renew& renewed,
              const std::function<int64_t(const Items&)>& cost) {
  const CacheKey key{typeid(Item), A.const_data_ptr(), A.size(0), A.size(2), extent};
  const Items known = TableCache::instance().find(key);
  Items current = known;
  cpu::run_workers(cpu::workers_for(static_cast<double>(A.numel() * cost(known))), key.groups,
                   [&](const cpu::Share& share) {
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
