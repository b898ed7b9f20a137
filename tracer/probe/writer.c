/* Streams events and notes into the trace file; docs/formats.md describes the bytes.
 *
 * A thread that fills the buffer writes it out. A native timer thread, which Python cannot see,
 * writes out what has come since, so a killed or idle process loses only the last moment. */
#include "probe.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define FLUSH_NANOSECONDS 100000000
#define HIGH_DESCRIPTOR 200 /* leaves the program the numbers that it would have got */
#define CHUNK_HEADER 16
#define CLOSING_BYTES 256 /* for the note that the limit was reached, and the last chunk */
#define LONGEST_EVENT 20
#define PREDICTORS (1 << LAYOUT_PREDICTOR_BITS)

typedef struct {
    char *bytes;
    size_t size, capacity;
} Text;

Buffer buffer;

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER; /* guards `file` and `timer.stop` */

static struct {
    bool wanted, failed;
    int descriptor;
    pid_t pid;
    char prefix[PATH_MAX], path[PATH_MAX + 32];
    struct stat status;
    uint64_t size, limit;
    unsigned flushed;
    Text notes;     /* not yet written */
    Text inherited; /* every note that the file of a forked child needs too */
} file = {.descriptor = -1};

static struct {
    pthread_t thread;
    pthread_cond_t changed;
    bool running, stop;
    int pauses;
    long task; /* the kernel's number for it */
} timer = {.changed = PTHREAD_COND_INITIALIZER};

static void
warn(const char *text)
{
    char line[1024];
    int size = snprintf(line, sizeof line, "atomicinfer: %.900s; the trace is incomplete\n", text);
    (void)!write(STDERR_FILENO, line, size);
}

static void
fail(const char *cause)
{
    char text[900];
    snprintf(text, sizeof text, "recording stopped: cannot write %.600s: %s", file.path, cause);
    if (!file.failed)
        warn(text);
    file.failed = true;
    buffer.recording = false;
}

static void
add_text(Text *text, const char *bytes, size_t size)
{
    if (text->size + size > text->capacity) {
        char *grown = realloc(text->bytes, 2 * (text->size + size));
        if (!grown) {
            fail("out of memory");
            return;
        }
        text->bytes = grown;
        text->capacity = 2 * (text->size + size);
    }
    if (size)
        memcpy(text->bytes + text->size, bytes, size);
    text->size += size;
}

/* Encoding. The decoder is tracefile/codec.py. */

static uint32_t crc_table[4][256];

static void
make_crc_table(void)
{
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int bit = 0; bit < 32; bit++) {
            crc = crc >> 1 ^ (crc & 1 ? 0xEDB88320u : 0);
            if (bit % 8 == 7)
                crc_table[bit / 8][byte] = crc;
        }
    }
}

static uint32_t
crc32_of(uint32_t crc, const uint8_t *bytes, size_t size)
{
    for (crc = ~crc; size >= 4; size -= 4, bytes += 4) {
        crc ^= bytes[0] | bytes[1] << 8 | bytes[2] << 16 | (uint32_t)bytes[3] << 24;
        crc = crc_table[3][crc & 255] ^ crc_table[2][crc >> 8 & 255]
              ^ crc_table[1][crc >> 16 & 255] ^ crc_table[0][crc >> 24];
    }
    for (; size; size--)
        crc = crc >> 8 ^ crc_table[0][(crc ^ *bytes++) & 255];
    return ~crc;
}

static uint8_t *
put_word(uint8_t *out, uint32_t word)
{
    for (int shift = 0; shift < 32; shift += 8)
        *out++ = word >> shift;
    return out;
}

/* Two bits name one of three guesses, or say that a difference from the first follows. */
static inline unsigned
put_operand(uint8_t **out, uint32_t operand, uint32_t first, uint32_t second, uint32_t third)
{
    if (operand == first)
        return 0;
    if (operand == second)
        return 1;
    if (operand == third)
        return 2;
    uint32_t difference = operand - first;
    uint32_t zigzag = difference << 1 ^ -(difference >> 31);
    for (; zigzag >= 128; zigzag >>= 7)
        *(*out)++ = zigzag | 128;
    *(*out)++ = zigzag;
    return 3;
}

static size_t
encode(const Event *events, size_t count, uint8_t *start)
{
    static struct Predictor {
        uint32_t likeliest, runner_up, object, key, value;
    } predictors[PREDICTORS];
    memset(predictors, 0, sizeof predictors);
    struct Predictor *seen = predictors;
    Event last = {0};
    uint8_t *out = start;
    for (const Event *next = events; next < events + count; next++) {
        Event event = *next;
        uint8_t *control = out++;
        unsigned modes = 0;
        if (event.head != seen->likeliest) {
            modes = event.head == seen->runner_up ? 1 : 2;
            if (modes == 2)
                out = put_word(out, event.head);
            seen->runner_up = seen->likeliest;
            seen->likeliest = event.head;
        }
        seen = &predictors[event.head * 0x9E3779B1u >> (32 - LAYOUT_PREDICTOR_BITS)];
        modes |= put_operand(&out, event.object, seen->object, last.object, last.value) << 2;
        modes |= put_operand(&out, event.key, seen->key, 0, last.key) << 4;
        modes |= put_operand(&out, event.value, seen->value, 0, last.value) << 6;
        *control = modes;
        seen->object = event.object;
        seen->key = event.key;
        seen->value = event.value;
        last = event;
    }
    return out - start;
}

/* The file. The callers of these functions hold the mutex. */

static void
adopt(int descriptor)
{
    if (descriptor < 0) {
        fail(strerror(errno));
        return;
    }
    file.descriptor = fcntl(descriptor, F_DUPFD_CLOEXEC, HIGH_DESCRIPTOR);
    if (file.descriptor < 0)
        file.descriptor = descriptor;
    else
        close(descriptor);
    fstat(file.descriptor, &file.status);
    flock(file.descriptor, LOCK_EX | LOCK_NB); /* tells readers that more is to come */
}

/* A program may close every descriptor, and then get our number for a file of its own. */
static bool
owns_descriptor(void)
{
    struct stat now;
    return file.descriptor >= 0 && fstat(file.descriptor, &now) == 0
           && now.st_ino == file.status.st_ino && now.st_dev == file.status.st_dev;
}

static void
close_file(void)
{
    if (owns_descriptor())
        close(file.descriptor);
    file.descriptor = -1;
}

static void
write_bytes(const uint8_t *bytes, size_t size)
{
    while (size && !file.failed) {
        ssize_t written = write(file.descriptor, bytes, size);
        if (written < 0 && errno != EINTR)
            fail(strerror(errno));
        if (written > 0) {
            bytes += written;
            size -= written;
            file.size += written;
        }
    }
}

static void
create_file(void)
{
    int descriptor, attempt = 0;
    do {
        /* After exec, or when pids wrap round, the plain name is taken. */
        snprintf(file.path, sizeof file.path, attempt ? "%s%d-%d.atrace" : "%s%d.atrace",
                 file.prefix, (int)getpid(), attempt);
        descriptor = open(file.path, O_WRONLY | O_APPEND | O_CREAT | O_EXCL | O_CLOEXEC, 0666);
    } while (descriptor < 0 && errno == EEXIST && ++attempt < 1000);
    adopt(descriptor);
    file.pid = getpid();
    uint8_t header[LAYOUT_HEADER_BYTES] = MAGIC;
    put_word(header + 8, LAYOUT_VERSION);
    write_bytes(header, sizeof header);
}

static void
write_chunk(int kind, uint32_t count, const void *payload, size_t size)
{
    if (!file.failed && !owns_descriptor())
        adopt(open(file.path, O_WRONLY | O_APPEND | O_CLOEXEC));
    uint8_t header[CHUNK_HEADER];
    uint8_t *checksum = put_word(put_word(put_word(header, kind), count), size);
    put_word(checksum, crc32_of(crc32_of(0, header, checksum - header), payload, size));
    write_bytes(header, sizeof header);
    write_bytes(payload, size);
}

static void
write_notes(void)
{
    for (size_t done = 0; done < file.notes.size; done += LAYOUT_CHUNK_BYTES)
        write_chunk(LAYOUT_NOTES_CHUNK, 0, file.notes.bytes + done,
                    Py_MIN(file.notes.size - done, LAYOUT_CHUNK_BYTES));
    file.notes.size = 0;
}

static void
add_problem(const char *text)
{
    static const char opening[] = "{\"note\":\"problem\",\"text\":\"";
    add_text(&file.notes, opening, sizeof opening - 1);
    for (const char *next = text; *next; next++) {
        bool plain = *next >= ' ' && *next <= '~' && *next != '"' && *next != '\\';
        add_text(&file.notes, plain ? next : "?", 1);
    }
    add_text(&file.notes, "\"}\n", 3);
    warn(text);
}

static bool
fits(size_t size)
{
    return file.size + size + CLOSING_BYTES <= file.limit;
}

/* Drops the notes that would pass the limit, and gives false if there were any. A file's first
 * note always stays: it cannot be read without. */
static bool
trim_notes(void)
{
    if (!file.notes.size || fits(file.notes.size))
        return true;
    size_t kept = 0;
    for (size_t size = 1; size <= file.notes.size; size++)
        if (file.notes.bytes[size - 1] == '\n'
            && (fits(size) || (!kept && file.size == LAYOUT_HEADER_BYTES)))
            kept = size;
    file.notes.size = kept;
    return false;
}

static void
flush(void)
{
    static uint8_t encoded[LAYOUT_CHUNK_EVENTS * LONGEST_EVENT];
    if (!file.wanted || file.failed || buffer.dormant)
        return;
    unsigned end = atomic_load_explicit(&buffer.count, memory_order_acquire);
    if (!file.size)
        create_file();
    bool notes_fit = trim_notes();
    write_notes();
    for (unsigned count = end - file.flushed; notes_fit && count;) {
        size_t size = encode(buffer.events + file.flushed, count, encoded);
        if (fits(size)) {
            write_chunk(LAYOUT_EVENTS_CHUNK, count, encoded, size);
            file.flushed += count;
            break;
        }
        count /= 2;
    }
    if (notes_fit && file.flushed == end)
        return;
    add_problem("recording stopped at the size limit, which --max-size raises");
    write_notes();
    write_chunk(LAYOUT_END_CHUNK, 0, "", 0);
    close_file();
    file.wanted = buffer.recording = false;
}

/* The timer */

static void *
run_timer(void *unused)
{
#ifdef __linux__
    timer.task = syscall(SYS_gettid);
#endif
    pthread_mutex_lock(&mutex);
    while (!timer.stop) {
        struct timespec due;
        clock_gettime(CLOCK_REALTIME, &due);
        due.tv_sec += (due.tv_nsec + FLUSH_NANOSECONDS) / 1000000000;
        due.tv_nsec = (due.tv_nsec + FLUSH_NANOSECONDS) % 1000000000;
        pthread_cond_timedwait(&timer.changed, &mutex, &due);
        flush();
    }
    pthread_mutex_unlock(&mutex);
    return NULL;
}

static void
start_timer(void)
{
    if (timer.running || timer.pauses || !file.wanted || buffer.dormant)
        return;
    sigset_t all, before; /* signals must go to the program's threads */
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    timer.stop = false;
    timer.running = pthread_create(&timer.thread, NULL, run_timer, NULL) == 0;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

static void
stop_timer(void)
{
    if (!timer.running)
        return;
    pthread_mutex_lock(&mutex);
    timer.stop = true;
    pthread_cond_signal(&timer.changed);
    pthread_mutex_unlock(&mutex);
    pthread_join(timer.thread, NULL);
#ifdef __linux__
    /* The kernel counts a joined thread a moment longer, and os.fork goes by its count. */
    for (int tries = 0; tries < 1000 && syscall(SYS_tgkill, getpid(), timer.task, 0) == 0; tries++)
        nanosleep(&(struct timespec){.tv_nsec = 10000}, NULL);
#endif
    timer.running = false;
}

/* Runs in every forked child, also one that never goes back to Python. */
static void
leave_parents_file(void)
{
    pthread_mutex_init(&mutex, NULL);
    pthread_cond_init(&timer.changed, NULL);
    timer.running = file.wanted = buffer.recording = false;
    timer.pauses = 0;
    close_file();
}

static void
begin(bool wanted)
{
    file.wanted = wanted;
    file.failed = false;
    file.size = file.flushed = buffer.count = buffer.held.head = 0;
    buffer.dormant = true;
}

/* Without a prefix, events stay in the buffer: that is for the self-test and the scheduler. */
int
writer_start(const char *prefix, uint64_t limit)
{
    if (!crc_table[0][1]) {
        make_crc_table();
        pthread_atfork(NULL, NULL, leave_parents_file);
    }
    if (prefix && strlen(prefix) >= sizeof file.prefix) {
        PyErr_SetString(PyExc_OSError, "the path of the trace is too long");
        return -1;
    }
    strcpy(file.prefix, prefix ? prefix : "");
    file.limit = limit;
    file.notes.size = file.inherited.size = 0;
    begin(prefix != NULL);
    return 0;
}

void
writer_wake(void)
{
    int saved = errno;
    pthread_mutex_lock(&mutex);
    buffer.dormant = false;
    flush();
    pthread_mutex_unlock(&mutex);
    start_timer();
    writer_catch_endings();
    errno = saved;
}

void
writer_note(const char *line, size_t size, bool inherited)
{
    pthread_mutex_lock(&mutex);
    add_text(&file.notes, line, size);
    if (inherited)
        add_text(&file.inherited, line, size);
    pthread_mutex_unlock(&mutex);
}

void
writer_problem(const char *text, bool stop)
{
    if (!is_recording())
        return;
    pthread_mutex_lock(&mutex);
    add_problem(text);
    pthread_mutex_unlock(&mutex);
    writer_wake();
    if (stop)
        buffer.recording = false;
}

void
writer_make_room(void)
{
    if (buffer.dormant)
        writer_wake();
    int saved = errno;
    pthread_mutex_lock(&mutex);
    flush();
    file.flushed = buffer.count = 0;
    pthread_mutex_unlock(&mutex);
    errno = saved;
}

/* Marks the file as whole. More may follow, as it does when an exec fails. */
void
writer_seal(void)
{
    release_held();
    pthread_mutex_lock(&mutex);
    flush();
    if (file.wanted && file.size)
        write_chunk(LAYOUT_END_CHUNK, 0, "", 0);
    pthread_mutex_unlock(&mutex);
}

void
writer_stop(void)
{
    buffer.recording = false;
    stop_timer();
    writer_seal();
    close_file();
    file.wanted = false;
    catch_endings(false);
}

void
writer_catch_endings(void)
{
    if (file.wanted && !buffer.dormant)
        catch_endings(true);
}

/* From a signal handler, perhaps in a child that shares our memory until it execs. The mutex is
 * kept, so that the timer starts no chunk that it cannot finish. */
void
writer_stop_by_signal(void)
{
    if (!file.wanted || !file.size || file.pid != getpid())
        return;
    mark_stopped(AT_FDCWD, file.path);
    if (pthread_mutex_trylock(&mutex))
        return;
    if (fits(file.notes.size + 2 * sizeof buffer)) /* else it might allocate */
        flush();
    if (getpid() == 1) /* the default action of the first process is to go on */
        pthread_mutex_unlock(&mutex);
}

const char *
writer_prefix(void)
{
    return file.prefix;
}

/* From 3.12 on, os.fork warns if the process has a second thread of any sort. */
void
writer_pause(void)
{
    timer.pauses++;
    stop_timer();
}

void
writer_resume(void)
{
    timer.pauses--;
    start_timer();
}

void
writer_resume_in_child(void)
{
    file.notes.size = 0;
    add_text(&file.notes, file.inherited.bytes, file.inherited.size);
    begin(*file.prefix);
    buffer.recording = true;
}
