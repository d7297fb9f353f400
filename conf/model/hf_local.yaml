# A Hugging Face model in this process.
defaults: [_model, _self_]
_target_: hbench.models.HuggingFace
name: google/flan-t5-small  # hub id or folder
revision: null        # a branch, tag or commit on the hub
device: auto          # cpu, cuda, cuda:1, mps, ...
dtype: auto           # float32, bfloat16 or float16; auto is float32 on a CPU, else as saved
batch_size: 16
chat_template: auto   # true or false; auto uses it if there is one, but not for a plain likelihood
chat_template_args: {}  # such as enable_thinking: false
trust_remote_code: false
load_args: {}         # further arguments of from_pretrained
processor_args: {}    # settings of the image processor, such as max_pixels
onednn: true          # quicker float32 kernels on an x86 CPU; false leaves the model's layers as loaded
