#include "collector/dump/dump_file.h"

#include <sys/resource.h>

#include <cerrno>

#include "collector/dump/folder.h"
#include "collector/dump/jail_file.h"
#include "collector/host/process.h"

namespace ptmon::collector {
namespace {

constexpr uint64_t kLongestStretch = os::kMillisecond;
constexpr uint64_t kBreak = 200 * os::kMicrosecond;

}  // namespace

int DumpFile::create_in(os::Descriptor folder) {
  if (!folder.valid()) return folder.error();
  os::Descriptor file = os::create_private_file(folder.get(), temporary_name_.c_str());
  if (!file.valid()) return file.error();
  folder_ = folder.release();
  file_ = file.release();
  path_ << "/" << name_.view();
  return 0;
}

// A folder that the process created in its new root would hide its dumps from the operator.
int DumpFile::open_in_jail(bool has_failed) {
  name_preferred_folder(path_);
  const int error = create_in(open_preferred_folder(false));
  if (error == 0) return 0;
  file_ = has_failed ? jail_file.claim() : -1;
  if (file_ < 0) return error >= os::kOthersCanWrite ? EACCES : error;
  is_jail_file_ = true;
  path_.clear() << jail_file.path();
  return 0;
}

int DumpFile::open(std::string_view name, bool has_failed, bool takes_breaks) {
  name_.clear() << name;
  temporary_name_.clear() << "." << name << ".part";
  error_ = 0;
  buffered_ = written_ = 0;
  next_break_ = takes_breaks ? os::now() + kLongestStretch : UINT64_MAX;
  // Writing past this limit would raise SIGXFSZ in the host.
  rlimit limit{RLIM_INFINITY, RLIM_INFINITY};
  os::sys(SYS_getrlimit, RLIMIT_FSIZE, &limit);
  largest_size_ = limit.rlim_cur;

  is_jail_file_ = false;
  if (jail_file.is_reserved()) return open_in_jail(has_failed);
  const auto [error, fallback_error] = use_dump_folder(
      path_, true, [&](os::Descriptor folder) { return create_in(std::move(folder)); });
  if (error == 0 || fallback_error == 0) return fallback_error;
  name_preferred_folder(path_);
  // check_dump_folder has announced the exact reason.
  return error >= os::kOthersCanWrite ? EACCES : error;
}

void DumpFile::flush() {
  if (error_ == 0 && written_ + buffered_ > largest_size_) error_ = EFBIG;
  for (size_t done = 0; error_ == 0 && done < buffered_;) {
    const long written = os::sys(is_jail_file_ ? SYS_pwrite64 : SYS_write, file_, &buffer_[done],
                                 buffered_ - done, written_ + done);
    if (written > 0) {
      done += static_cast<size_t>(written);
    } else if (written != -EINTR) {
      error_ = written == 0 ? EIO : static_cast<int>(-written);
    }
  }
  written_ += std::exchange(buffered_, 0);
}

void DumpFile::take_break_if_due() {
  if (os::now() < next_break_) return;
  os::sleep_for(kBreak);
  next_break_ = os::now() + kLongestStretch;
}

void DumpFile::append(void* self, format::Bytes bytes) {
  DumpFile& file = *static_cast<DumpFile*>(self);
  while (!bytes.empty()) {
    const size_t size = std::min(bytes.size(), file.buffer_.size() - file.buffered_);
    std::memcpy(&file.buffer_[file.buffered_], bytes.data(), size);
    file.buffered_ += size;
    bytes = bytes.subspan(size);
    if (file.buffered_ == file.buffer_.size()) file.flush();
    file.take_break_if_due();
  }
}

int DumpFile::commit() {
  flush();
  if (is_jail_file_) return error_;
  const long closed = os::sys(SYS_close, file_);
  if (error_ == 0) error_ = static_cast<int>(-closed);
  if (error_ == 0) {
    error_ = static_cast<int>(
        -os::sys(SYS_renameat, folder_, temporary_name_.c_str(), folder_, name_.c_str()));
  }
  if (error_ != 0) os::sys(SYS_unlinkat, folder_, temporary_name_.c_str(), 0);
  return error_;
}

void DumpFile::close() {
  if (is_jail_file_) return;
  const os::Descriptor folder(folder_);
  // A dump that could not be written must not push an older one out of the folder.
  if (error_ != 0 || (process.options.max_dumps == 0 && process.options.max_folder_mb == 0)) return;
  cap_.enforce(
      folder_, name_.c_str(),
      {.dumps = process.options.max_dumps, .bytes = uint64_t{process.options.max_folder_mb} << 20});
}

}  // namespace ptmon::collector
