"""Answers a question with a quantized model in transformers: python generate.py FOLDER QUESTION"""

import sys

from transformers import AutoModelForCausalLM, AutoTokenizer

import watersic  # noqa: F401  The import is what lets transformers read the folder.

folder, question = sys.argv[1:]
model, tokenizer = AutoModelForCausalLM.from_pretrained(folder), AutoTokenizer.from_pretrained(folder)
chat = [{"role": "user", "content": question}]
inputs = tokenizer.apply_chat_template(chat, add_generation_prompt=True, return_tensors="pt", return_dict=True)
tokens = model.generate(**inputs, max_new_tokens=32, do_sample=False)
print(tokenizer.decode(tokens[0, inputs["input_ids"].shape[1] :], skip_special_tokens=True))
