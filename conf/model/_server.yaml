# What every served model has.
defaults: [_model, _self_]
url: http://localhost:8000
stream: true
timeout_s: 600        # for one whole reply, from when it is sent
retries: 4
batch_size: 16        # requests in flight, unless load.concurrency says otherwise
api_key_env: null     # the name of the variable that holds the key
headers: {}
extra_body: {}        # merged into every request body
proxy: null           # default: HTTP_PROXY or HTTPS_PROXY, except for this machine; '' for none
ca_cert: null         # PEM file of the authority that signed the server's certificate
client_cert: null     # PEM file
client_key: null      # PEM file, unless the key is in client_cert
verify_tls: true
prices: null          # of a million tokens: {input: 0.4, output: 1.6, cached: 0.1}
server_metrics: null  # whether a load run reads /metrics, or their URL; default: unless the API looks hosted
allow_other_models: false  # go on when replies name another model, as behind a gateway that routes
