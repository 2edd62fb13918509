// What the rocksdb crate needs of RocksDB's C interface, and older distributions' libraries lack.
// common.sh links it beside the library.

#include <rocksdb/env.h>

#include <cstdlib>

namespace {
struct SilentLogger : rocksdb::Logger {
    void Logv(const char *, va_list) override {}
};
}  // namespace

extern "C" {
// As rocksdb_options_set_info_log expects it.
struct rocksdb_logger_t {
    std::shared_ptr<rocksdb::Logger> rep;
};

// emgd's callback drops every line, so this does not call it.
rocksdb_logger_t *rocksdb_logger_create_callback_logger(int, void *, void *) {
    return new rocksdb_logger_t{std::make_shared<SilentLogger>()};
}

void rocksdb_logger_destroy(rocksdb_logger_t *logger) { delete logger; }

// Only drop code names it, and that never runs: emgd makes no WriteBufferManager.
void rocksdb_write_buffer_manager_destroy(void *) { std::abort(); }
}
