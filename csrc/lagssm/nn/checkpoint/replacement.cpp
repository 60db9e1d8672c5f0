#include "lagssm/nn/checkpoint/replacement.h"

#include <c10/util/ScopeExit.h>
#include <c10/util/StringUtil.h>
#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#ifdef __linux__
#include <sys/xattr.h>
#endif

#include <atomic>
#include <cstring>
#include <regex>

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

// A save holds a lock on its temporary file, so one that is not locked was left by a killed save.
void remove_abandoned(const fs::path& folder) {
  static const std::regex kTemporary(R"(lagssm-saving-\d+-\d+\.partial)");
  std::error_code unlisted;  // the folder may be writable only
  for (const auto& entry : fs::directory_iterator(folder.empty() ? "." : folder, unlisted)) {
    if (!std::regex_match(entry.path().filename().string(), kTemporary)) continue;
    const int file = open(entry.path().c_str(), O_WRONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
    if (file < 0) continue;
    if (flock(file, LOCK_EX | LOCK_NB) == 0) unlink(entry.path().c_str());
    close(file);
  }
}

// Returns the locked descriptor. The name is short, since the target's may be as long as allowed.
int create_beside(const fs::path& target, mode_t mode, fs::path& created) {
  static std::atomic<int64_t> count = 0;
  for (;;) {
    created = target.parent_path() / text("lagssm-saving-", getpid(), "-", count++, ".partial");
    const int file = open(created.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode);
    if (file < 0 && errno == EEXIST) continue;
    if (file < 0) {
      throw std::system_error(errno, std::generic_category(),
                              "a safe save needs a new file in the same folder");
    }
    flock(file, LOCK_EX);
    if (access(created.c_str(), F_OK) == 0) return file;
    close(file);  // another save took it for abandoned, before it was locked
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

// Where the group or its access control list cannot be kept, the group's rights are not passed on.
void copy_permissions(int file, const fs::path& target, const struct stat& old) {
  const bool has_group = fchown(file, old.st_uid, old.st_gid) == 0 ||
                         fchown(file, static_cast<uid_t>(-1), old.st_gid) == 0;
  const bool is_alike = has_group && copy_attributes(target, file);
  fchmod(file, old.st_mode & (is_alike ? ALLPERMS : S_IRWXU | S_IRWXO));  // FAT has no modes
}

}  // namespace

void replace_file(const fs::path& path, const std::function<void(const fs::path&)>& write) {
  struct stat old{};
  const bool exists = stat(path.c_str(), &old) == 0;
  require_success(exists ? faccessat(AT_FDCWD, path.c_str(), W_OK, AT_EACCESS) == 0
                         : errno == ENOENT);
  // A pipe, a device, or a file with no name, reached through its descriptor.
  if (exists && (!S_ISREG(old.st_mode) || old.st_nlink == 0)) return write(path);

  const fs::path target = past_links(path);
  remove_abandoned(target.parent_path());
  fs::path partial;
  const int file = create_beside(target, exists ? S_IRUSR | S_IWUSR : DEFFILEMODE, partial);
  const auto closer = c10::make_scope_exit([&] { close(file); });
  auto remover = c10::make_scope_exit([&] { unlink(partial.c_str()); });
  write(partial);
  require_success(fsync(file) == 0);
  if (exists) copy_permissions(file, target, old);
  require_success(std::rename(partial.c_str(), target.c_str()) == 0);
  remover.release();
}

}  // namespace lagssm::detail
