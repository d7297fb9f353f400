# Chat completions on Azure OpenAI. model.name is the deployment's.
defaults: [_server, _self_]
_target_: hbench.models.AzureOpenAI
url: ''               # https://RESOURCE.openai.azure.com; default: AZURE_OPENAI_ENDPOINT
api_key_env: AZURE_OPENAI_API_KEY
api_version: null     # a date selects the dated addressing; default: the v1 routes
limit_field: max_completion_tokens
