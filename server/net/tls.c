#include "server/net/tls.h"

#include <openssl/err.h>
#include <openssl/ssl.h>
#include <unistd.h>

#include "server/net/transport.h"
#include "server/observe/report.h"
#include "server/os/address.h"

static const char *tls_reason(void) {
    unsigned long code = ERR_peek_error();
    const char *reason =
        ERR_SYSTEM_ERROR(code) ? strerror(ERR_GET_REASON(code)) : ERR_reason_error_string(code);
    return reason ? reason : "unknown cause";
}

/* A certificate and its key, with the start of their settings' names. */
struct identity {
    const char *prefix, *cert_file, *key_file, *passphrase;
};

static struct identity server_identity(const struct settings *settings) {
    return (struct identity){"tls", settings->tls_cert_file, settings->tls_key_file,
                             settings->tls_key_file_pass};
}

static bool load_identity(SSL_CTX *context, struct identity own, struct error *error) {
    if (SSL_CTX_use_certificate_chain_file(context, own.cert_file) != 1)
        return fail(error, "cannot load %s-cert-file %s as a PEM certificate: %s", own.prefix, own.cert_file,
                    tls_reason());
    /* Even an empty one, so that an encrypted key fails and never prompts. OpenSSL only reads it. */
    SSL_CTX_set_default_passwd_cb_userdata(context, (void *)(uintptr_t)own.passphrase);
    bool has_key = SSL_CTX_use_PrivateKey_file(context, own.key_file, SSL_FILETYPE_PEM) == 1 &&
                   SSL_CTX_check_private_key(context) == 1;
    SSL_CTX_set_default_passwd_cb_userdata(context, NULL);
    if (has_key) return true;
    error_set(error, 0, "cannot load %s-key-file %s as that certificate's PEM key: %s", own.prefix,
              own.key_file, tls_reason());
    if (!own.passphrase[0])
        error_set(error, 0, "%s. If it is encrypted, set %s-key-file-pass", error->text, own.prefix);
    return false;
}

static bool names_authorities(const struct settings *settings) {
    return settings->tls_ca_cert_file[0] || settings->tls_ca_cert_dir[0];
}

static bool load_authorities(SSL_CTX *context, const struct settings *settings, struct error *error) {
    /* OpenSSL would look there only when a client connects. */
    if (settings->tls_ca_cert_dir[0] && access(settings->tls_ca_cert_dir, X_OK) != 0)
        return fail_errno(error, "cannot use tls-ca-cert-dir %s", settings->tls_ca_cert_dir);
    if (settings->tls_ca_cert_dir[0] &&
        SSL_CTX_load_verify_locations(context, NULL, settings->tls_ca_cert_dir) != 1)
        return fail(error, "cannot use tls-ca-cert-dir %s: %s", settings->tls_ca_cert_dir, tls_reason());
    if (!settings->tls_ca_cert_file[0]) return true;
    return SSL_CTX_load_verify_locations(context, settings->tls_ca_cert_file, NULL) == 1 ||
           fail(error, "cannot load tls-ca-cert-file %s as PEM certificates: %s", settings->tls_ca_cert_file,
                tls_reason());
}

static bool choose_protocols(SSL_CTX *context, const char *names, struct error *error) {
    static const struct {
        const char *name;
        uint64_t off;
    } protocols[] = {{"tlsv1", SSL_OP_NO_TLSv1},
                     {"tlsv1.1", SSL_OP_NO_TLSv1_1},
                     {"tlsv1.2", SSL_OP_NO_TLSv1_2},
                     {"tlsv1.3", SSL_OP_NO_TLSv1_3}};
    uint64_t off = SSL_OP_NO_SSL_MASK;
    struct slice rest = names[0] ? slice_of(names) : SLICE("TLSv1.2 TLSv1.3"), name;
    while ((name = slice_take_word(&rest)).length > 0) {
        size_t at = 0;
        while (at < COUNT_OF(protocols) && !slice_is(name, protocols[at].name)) at++;
        if (at == COUNT_OF(protocols))
            return fail(error, "tls-protocols takes TLSv1, TLSv1.1, TLSv1.2 and TLSv1.3, not %.*s",
                        SLICE_ARGS(name, 64));
        off &= ~protocols[at].off;
    }
    if (off == SSL_OP_NO_SSL_MASK) return fail(error, "tls-protocols names no protocol");
    SSL_CTX_set_options(context, off);
    return true;
}

static bool choose_ciphers(SSL_CTX *context, const struct settings *settings, struct error *error) {
    if (settings->tls_ciphers[0] && SSL_CTX_set_cipher_list(context, settings->tls_ciphers) != 1)
        return fail(error, "tls-ciphers names no cipher that OpenSSL has: %s", settings->tls_ciphers);
    if (settings->tls_ciphersuites[0] && SSL_CTX_set_ciphersuites(context, settings->tls_ciphersuites) != 1)
        return fail(error, "tls-ciphersuites names no suite that OpenSSL has: %s",
                    settings->tls_ciphersuites);
    return true;
}

static SSL_CTX *create_context(const SSL_METHOD *method, const struct settings *settings,
                               bool (*take_role)(SSL_CTX *, const struct settings *, struct error *),
                               struct error *error) {
    ERR_clear_error();
    SSL_CTX *context = SSL_CTX_new(method);
    if (!context) {
        error_set(error, 0, "cannot set up TLS: %s", tls_reason());
        return NULL;
    }
    SSL_CTX_set_options(context, SSL_OP_NO_RENEGOTIATION | SSL_OP_IGNORE_UNEXPECTED_EOF);
    SSL_CTX_set_mode(context, SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER |
                                  SSL_MODE_RELEASE_BUFFERS);
    if (choose_protocols(context, settings->tls_protocols, error) &&
        choose_ciphers(context, settings, error) && take_role(context, settings, error) &&
        load_authorities(context, settings, error))
        return context;
    SSL_CTX_free(context);
    return NULL;
}

static bool act_as_server(SSL_CTX *context, const struct settings *settings, struct error *error) {
    static const int verify_modes[] = {
        [TLS_AUTH_NO] = SSL_VERIFY_NONE,
        [TLS_AUTH_YES] = SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT,
        [TLS_AUTH_OPTIONAL] = SSL_VERIFY_PEER,
    };
    static const unsigned char session_context[] = "firn";
    SSL_CTX_set_session_id_context(context, session_context, sizeof session_context);
    SSL_CTX_set_verify(context, verify_modes[settings->tls_auth_clients], NULL);
    if (!settings->tls_cert_file[0] || !settings->tls_key_file[0])
        return fail(error, "tls-port needs tls-cert-file and tls-key-file");
    if (!load_identity(context, server_identity(settings), error)) return false;
    return settings->tls_auth_clients == TLS_AUTH_NO || names_authorities(settings) ||
           fail(error, "tls-auth-clients needs tls-ca-cert-file; set one, or tls-auth-clients no");
}

/* As in Redis, the primary's certificate must be signed by one of the authorities, and its name is not
 * checked. */
static bool act_as_client(SSL_CTX *context, const struct settings *settings, struct error *error) {
    struct identity own = {"tls-client", settings->tls_client_cert_file, settings->tls_client_key_file,
                           settings->tls_client_key_file_pass};
    if (!own.cert_file[0]) own = server_identity(settings);
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER, NULL);
    if (!names_authorities(settings)) return fail(error, "tls-replication needs tls-ca-cert-file");
    return !own.cert_file[0] || load_identity(context, own, error);
}

SSL_CTX *tls_context_create(const struct settings *settings, struct error *error) {
    return create_context(TLS_server_method(), settings, act_as_server, error);
}

void tls_context_destroy(SSL_CTX *context) {
    SSL_CTX_free(context);
}

SSL *tls_stream_create(SSL_CTX *context, int fd) {
    SSL *stream = SSL_new(context);
    if (!stream || SSL_set_fd(stream, fd) != 1) {
        SSL_free(stream);
        return NULL;
    }
    SSL_set_accept_state(stream);
    return stream;
}

/* Each stream has a context of its own, so a renewed certificate is used from the next attempt on. */
SSL *tls_stream_to(const struct settings *settings, const char *host, int fd, struct error *error) {
    SSL_CTX *context = create_context(TLS_client_method(), settings, act_as_client, error);
    if (!context) return NULL;
    SSL *stream = tls_stream_create(context, fd);
    SSL_CTX_free(context);
    if (!stream) {
        error_set(error, ENOMEM, "cannot set up TLS");
        return NULL;
    }
    SSL_set_connect_state(stream);
    if (!address_is_numeric(host)) SSL_set_tlsext_host_name(stream, (uintptr_t)host);
    return stream;
}

const char *tls_last_failure(void) {
    return ERR_peek_error() ? tls_reason() : NULL;
}

void tls_stream_destroy(SSL *stream) {
    if (stream && SSL_is_init_finished(stream)) SSL_shutdown(stream);
    SSL_free(stream);
}

enum direction { READING, WRITING };

/* For a call that moved no bytes. */
static ssize_t tls_setback(struct transport *transport, int result, enum direction direction) {
    int cause = SSL_get_error(transport->tls, result);
    transport->is_crossed = cause == (direction == READING ? SSL_ERROR_WANT_WRITE : SSL_ERROR_WANT_READ);
    if (cause == SSL_ERROR_WANT_READ || cause == SSL_ERROR_WANT_WRITE) return TRANSPORT_WOULD_BLOCK;
    if (cause == SSL_ERROR_ZERO_RETURN && direction == READING) return 0;
    if (cause == SSL_ERROR_SSL)
        report_verbose(transport->settings, "TLS with %s failed: %s", address_of_peer(transport->fd).text,
                       tls_reason());
    SSL_set_quiet_shutdown(transport->tls, 1); /* nothing more may be sent after a fatal error */
    return TRANSPORT_FAILED;
}

/* Room for a whole record is always offered, so OpenSSL never keeps bytes back that the socket would not
 * announce. */
ssize_t tls_read(struct transport *transport, char *to, size_t room) {
    size_t total = 0;
    ERR_clear_error();
    do {
        int got = SSL_read(transport->tls, to + total, SSL3_RT_MAX_PLAIN_LENGTH);
        if (got <= 0) {
            ssize_t setback = tls_setback(transport, got, READING);
            if (total == 0) return setback;
            transport->has_seen_end = setback != TRANSPORT_WOULD_BLOCK;
            break;
        }
        total += (size_t)got;
    } while (room - total >= SSL3_RT_MAX_PLAIN_LENGTH);
    return (ssize_t)total;
}

ssize_t tls_write(struct transport *transport, struct slice bytes) {
    size_t total = 0;
    ERR_clear_error();
    transport->is_crossed = false;
    while (total < bytes.length) {
        int put = SSL_write(transport->tls, bytes.data + total, (int)MIN(bytes.length - total, MIB));
        if (put <= 0) {
            ssize_t setback = tls_setback(transport, put, WRITING);
            return total > 0 && setback == TRANSPORT_WOULD_BLOCK ? (ssize_t)total : setback;
        }
        total += (size_t)put;
    }
    return (ssize_t)total;
}
