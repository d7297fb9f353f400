# What every trace has.
defaults: [_file, _self_]
start_s: 0            # the window to replay, in seconds from the first request
end_s: null
max_input_len: null   # cut longer prompts to this, for a model with a smaller window
max_output_len: null
ignore_eos: true      # hold each reply at its recorded length
tokenizer: ${oc.select:model.tokenizer,null}
prompt: "{question}"
