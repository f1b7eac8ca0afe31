/* One UCX worker with one endpoint, which sends and receives 32-byte active messages.
 *
 * The functions that can fail return NULL, or else a static string that says what went wrong.
 * Settings other than the transport are read from the usual UCX_ environment variables. */

#include <stdint.h>
#include <string.h>
#include <ucp/api/ucp.h>

enum { MESSAGE_ID = 1, MESSAGE_SIZE = 32, SEND_BUFFERS = 256 };

typedef void (*on_message_t)(const void *argument, const uint8_t *data, size_t length);

static ucp_worker_h worker;
static ucp_ep_h endpoint;
static on_message_t on_message;

#define TRY(call)                                                                                  \
    do {                                                                                           \
        ucs_status_t status = (call);                                                              \
        if (status != UCS_OK)                                                                      \
            return ucs_status_string(status);                                                      \
    } while (0)

static ucs_status_t receive(void *argument, const void *header, size_t header_length, void *data,
                            size_t length, const ucp_am_recv_param_t *param) {
    (void)header, (void)header_length, (void)param;
    on_message(argument, data, length);
    return UCS_OK;
}

const char *echo_open(on_message_t callback, void *argument, ucp_address_t **address,
                      size_t *length) {
    ucp_config_t *config;
    TRY(ucp_config_read(NULL, NULL, &config));
    /* This is UCX_TLS=posix. With no other transport, a poll has only one queue to look at. */
    TRY(ucp_config_modify(config, "TLS", "posix"));
    ucp_params_t params = {.field_mask = UCP_PARAM_FIELD_FEATURES, .features = UCP_FEATURE_AM};
    ucp_context_h context;
    TRY(ucp_init(&params, config, &context));
    ucp_config_release(config);

    ucp_worker_params_t worker_params = {
        .field_mask = UCP_WORKER_PARAM_FIELD_THREAD_MODE,
        .thread_mode = UCS_THREAD_MODE_SINGLE,
    };
    TRY(ucp_worker_create(context, &worker_params, &worker));

    on_message = callback;
    ucp_am_handler_param_t handler = {
        .field_mask = UCP_AM_HANDLER_PARAM_FIELD_ID | UCP_AM_HANDLER_PARAM_FIELD_CB |
                      UCP_AM_HANDLER_PARAM_FIELD_ARG,
        .id = MESSAGE_ID,
        .cb = receive,
        .arg = argument,
    };
    TRY(ucp_worker_set_am_recv_handler(worker, &handler));
    TRY(ucp_worker_get_address(worker, address, length));
    return NULL;
}

const char *echo_connect(const ucp_address_t *address) {
    ucp_ep_params_t params = {.field_mask = UCP_EP_PARAM_FIELD_REMOTE_ADDRESS, .address = address};
    TRY(ucp_ep_create(worker, &params, &endpoint));
    return NULL;
}

const char *echo_send(const uint8_t *message) {
    /* A send that does not finish at once goes on reading its buffer. There are more buffers than
     * calls in flight, so each has been sent before it is used again. */
    static uint8_t buffers[SEND_BUFFERS][MESSAGE_SIZE];
    static unsigned sent;
    uint8_t *buffer = memcpy(buffers[sent++ % SEND_BUFFERS], message, MESSAGE_SIZE);

    /* Naming the kind of memory spares UCX from looking it up. */
    static const ucp_request_param_t param = {
        .op_attr_mask = UCP_OP_ATTR_FIELD_MEMORY_TYPE,
        .memory_type = UCS_MEMORY_TYPE_HOST,
    };
    ucs_status_ptr_t request =
        ucp_am_send_nbx(endpoint, MESSAGE_ID, NULL, 0, buffer, MESSAGE_SIZE, &param);
    if (UCS_PTR_IS_ERR(request))
        return ucs_status_string(UCS_PTR_STATUS(request));
    if (request != NULL)
        ucp_request_free(request);
    return NULL;
}

void echo_progress(void) { ucp_worker_progress(worker); }
