"""Tiny models with random weights, and the plainest possible way to run them."""

from contextlib import contextmanager
from functools import cache
from unittest.mock import patch

CHAT_TEMPLATE = (
    "{{ bos_token }}{% if tools %}Tools: {{ tools | tojson }}\n{% endif %}"
    "{% for message in messages %}<|{{ message.role }}|>\n{{ message.content }}<|end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|assistant|>\n{% if think %}<think>\n{% endif %}{% endif %}"
)
WINDOW = 256
_CORPUS = "Question: Which of the following is the answer? Answer: A B C D. One, two, three and four cats. "
_ATTENTION = {
    "hidden_size": 32,
    "intermediate_size": 48,
    "num_hidden_layers": 2,
    "max_position_embeddings": WINDOW,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
}
_ENCODER_DECODER = {"d_model": 32, "decoder_start_token_id": 0}
ARCHITECTURES = {
    "gpt2": {"n_embd": 32, "n_layer": 2, "n_head": 4, "n_positions": WINDOW},
    "llama": _ATTENTION,
    "qwen2": _ATTENTION,
    "qwen3": _ATTENTION | {"head_dim": 8},
    "mistral": _ATTENTION | {"sliding_window": 24},
    "gemma2": _ATTENTION | {"head_dim": 8, "sliding_window": 24},
    "bloom": {"hidden_size": 32, "n_layer": 2, "n_head": 4},
    "mamba": {"hidden_size": 32, "num_hidden_layers": 2, "state_size": 4},
    "rwkv": {"hidden_size": 32, "num_hidden_layers": 2},
    "mistral3": _ATTENTION
    | {"head_dim": 8, "sliding_window": None, "vision_config": _ATTENTION | {"head_dim": 8}},
    "qwen3_vl": _ATTENTION
    | {
        "head_dim": 8,
        "rope_parameters": {"rope_type": "default", "rope_theta": 1e4, "mrope_section": [2, 1, 1]},
        "vision_config": {"depth": 1, "hidden_size": 32, "num_heads": 4, "deepstack_visual_indexes": []},
    },
    "t5": _ENCODER_DECODER
    | {"d_kv": 8, "d_ff": 48, "num_layers": 2, "num_heads": 4, "initializer_factor": 3.0},
}


def byte_tokenizer(*, bos=True, chat_template=None):
    from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors, trainers
    from transformers import PreTrainedTokenizerFast

    core = Tokenizer(models.BPE())
    core.pre_tokenizer, core.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    specials = ["<pad>", "<s>", "</s>", "<|end|>"]
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    trainer = trainers.BpeTrainer(special_tokens=specials, initial_alphabet=alphabet, show_progress=False)
    core.train_from_iterator([_CORPUS], trainer)
    if bos:
        core.post_processor = processors.TemplateProcessing(single="<s> $A", special_tokens=[("<s>", 1)])
    return PreTrainedTokenizerFast(
        tokenizer_object=core,
        pad_token="<pad>",
        bos_token="<s>",
        eos_token="</s>",
        chat_template=chat_template,
    )


def save_tiny(folder, architecture="llama", *, seed=0, tokenizer=None, generation=None, **config):
    """Returns the folder's name."""
    import torch
    import transformers as hf

    hf.logging.disable_progress_bar()
    tokenizer = tokenizer or byte_tokenizer(bos=architecture not in ("gpt2", "t5"))
    ids = {"vocab_size": len(tokenizer) + 1, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
    # Weights large enough that every token of the context matters.
    settings = ids | {"initializer_range": 0.3} | ARCHITECTURES.get(architecture, _ATTENTION) | config
    if vision := settings.pop("vision_config", None):
        settings = {"text_config": settings, "vision_config": vision}
    config = hf.AutoConfig.for_model(architecture, **settings)
    torch.manual_seed(seed)
    model = _kind(config).from_config(config)
    model.generation_config.update(**generation or {})
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return str(folder)


@contextmanager
def scripted(model, text):
    """Makes a model write the text and then its end token, in each reply and on every path."""
    from hbench.models.local.generation import Generation

    tokens = [*model._checkpoint.encode(text), model._checkpoint.tokenizer.eos_token_id]
    model._engine()

    def scores(generation, logits):
        chosen = logits.clone()
        chosen[tokens[len(generation.tokens)]] = 1e4
        return chosen

    with patch.object(Generation, "_scores", scores):
        yield model


def _kind(config):
    import transformers as hf

    if hasattr(config, "vision_config"):
        return hf.AutoModelForImageTextToText
    return hf.AutoModelForSeq2SeqLM if config.is_encoder_decoder else hf.AutoModelForCausalLM


@cache
class Reference:
    """One sequence at a time, with no cache of ours, no mask and no padding."""

    def __init__(self, name):
        import transformers as hf

        self.tokenizer = hf.AutoTokenizer.from_pretrained(name)
        self.model = _kind(hf.AutoConfig.from_pretrained(name)).from_pretrained(name).requires_grad_(False)

    def table(self, tokens):
        """Row i holds the log-probabilities of what follows token i."""
        import torch

        return self.model(torch.tensor([tokens])).logits[0].log_softmax(-1)

    def of_tokens(self, context, scored):
        import torch

        if self.model.config.is_encoder_decoder:
            return (
                -len(scored) * self.model(torch.tensor([context]), labels=torch.tensor([scored])).loss.item()
            )
        table = self.table(context + scored[:-1])[len(context) - 1 :]
        return table[range(len(scored)), scored].sum().item()

    def logprob(self, context, continuation):
        tokens = self.tokenizer.encode(context)
        if self.model.config.is_encoder_decoder:
            return self.of_tokens(tokens, self.tokenizer.encode(continuation, add_special_tokens=False))
        return self.of_tokens(tokens, self.tokenizer.encode(context + continuation)[len(tokens) :])

    def greedy(self, prompt, limit):
        inputs = self.tokenizer(prompt, return_tensors="pt", return_token_type_ids=False)
        tokens = self.model.generate(**inputs, max_new_tokens=limit, do_sample=False)[0]
        start = 1 if self.model.config.is_encoder_decoder else inputs.input_ids.shape[1]
        return self.tokenizer.decode(tokens[start:], skip_special_tokens=True)
