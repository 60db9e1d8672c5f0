#include "lagssm/nn/checkpoint/replacement.h"

#include <c10/util/ScopeExit.h>
#include <c10/util/StringUtil.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#ifdef __linux__
#include <sys/xattr.h>
#endif

#include <atomic>
#include <cstring>
#include <fstream>

#include "lagssm/ops/checks.h"

namespace lagssm::detail {
namespace {

namespace fs = std::filesystem;

void require_success(bool succeeded) {
  if (!succeeded) throw std::system_error(errno, std::generic_category());
}

// Also where the last link leads to no file yet. `stat` has already refused a loop.
fs::path past_links(fs::path path) {
  while (fs::is_symlink(path)) path = path.parent_path() / fs::read_symlink(path);
  return path;
}

// Returns the descriptor, or -1. The name is short, since the target's may be as long as allowed.
int create_beside(const fs::path& target, mode_t mode, fs::path& created) {
  static std::atomic<int64_t> count = 0;
  for (;;) {
    created = target.parent_path() / text("lagssm-", getpid(), "-", count++, ".partial");
    const int file = open(created.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode);
    if (file >= 0 || errno != EEXIST) return file;
  }
}

// Access control lists are among them.
bool copy_attributes([[maybe_unused]] const fs::path& from, [[maybe_unused]] int to) {
#ifdef __linux__
  constexpr size_t kLargest = 65536;
  std::string names(kLargest, '\0');
  std::string value(kLargest, '\0');
  const ssize_t end = listxattr(from.c_str(), names.data(), kLargest);
  fremovexattr(to, "system.posix_acl_access");  // inherited from the folder
  for (const char* name = names.data(); name - names.data() < end; name += std::strlen(name) + 1) {
    const ssize_t size = getxattr(from.c_str(), name, value.data(), kLargest);
    if (size < 0 || fsetxattr(to, name, value.data(), size, 0) != 0) return false;
  }
#endif
  return true;
}

// Whether the new file could be made to pass for the old one in all but its contents.
bool take_identity(int file, const fs::path& target, const struct stat& old) {
  return old.st_nlink == 1 && fchown(file, old.st_uid, old.st_gid) == 0 &&
         copy_attributes(target, file) && fchmod(file, old.st_mode & ALLPERMS) == 0;
}

void copy_into(const fs::path& target, const fs::path& source) {
  std::ofstream out(target, std::ios::binary);
  out << std::ifstream(source, std::ios::binary).rdbuf();
  out.close();
  if (!out) {
    throw std::system_error(errno, std::generic_category(),
                            text("the whole new file is kept as ", source.string()));
  }
}

}  // namespace

void replace_file(const fs::path& path, const std::function<void(const fs::path&)>& write) {
  struct stat old{};
  const bool exists = stat(path.c_str(), &old) == 0;
  require_success(exists ? faccessat(AT_FDCWD, path.c_str(), W_OK, AT_EACCESS) == 0
                         : errno == ENOENT);
  if (exists && !S_ISREG(old.st_mode)) return write(path);  // a pipe or a device

  const fs::path target = past_links(path);
  fs::path partial;
  const int file = create_beside(target, exists ? S_IRUSR | S_IWUSR : DEFFILEMODE, partial);
  if (file < 0 && exists && (errno == EACCES || errno == EROFS || errno == ENOENT))
    return write(path);  // only the file itself is ours to write
  require_success(file >= 0);
  const auto closer = c10::make_scope_exit([&] { close(file); });
  auto remover = c10::make_scope_exit([&] { unlink(partial.c_str()); });
  write(partial);
  require_success(fsync(file) == 0);

  const bool renamed = (!exists || take_identity(file, target, old)) &&
                       std::rename(partial.c_str(), target.c_str()) == 0;
  require_success(renamed || exists);
  remover.release();
  if (renamed) return;
  copy_into(path, partial);
  fs::remove(partial);
}

}  // namespace lagssm::detail
