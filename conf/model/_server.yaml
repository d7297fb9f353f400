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
