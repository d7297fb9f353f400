# Translation from and into English for 101 languages, five-shot (Flores-200, NLLB team 2022).
defaults: [_benchmark, _self_, override /retriever@_global_.retriever: fixed]
_target_: hbench.datasets.benchmark.paired.Flores
name: flores
about:
  source: NLLB team 2022
  licence: CC BY-SA 4.0†
  style: Five-shot
  metric: The mean of the directions' BLEU
  checked: sacrebleu's corpus BLEU in three scripts. No model's outputs
data_place: [flores, flores200_dataset, flores_first100]
full_size: [204424, 20200]
splits: {test: devtest, examples: dev}
files: "eng_Latn.{split}"
fields: {question: text, source: source, target: target}
gold: {column: reference}
prompt: "Translate from {source} into {target}, and write nothing else.\n{source}: {question}\n{target}: {answer}"
stop: ["\nTranslate from "]
max_out_len: 512
evaluator: {_target_: hbench.evaluators.translation.BleuByDirection}
languages: {
  afr_Latn: Afrikaans, amh_Ethi: Amharic, arb_Arab: Arabic, asm_Beng: Assamese, ast_Latn: Asturian,
  azj_Latn: Azerbaijani, bel_Cyrl: Belarusian, ben_Beng: Bengali, bos_Latn: Bosnian, bul_Cyrl: Bulgarian,
  cat_Latn: Catalan, ceb_Latn: Cebuano, ces_Latn: Czech, ckb_Arab: Central Kurdish, cym_Latn: Welsh,
  dan_Latn: Danish, deu_Latn: German, ell_Grek: Greek, est_Latn: Estonian, fin_Latn: Finnish,
  fra_Latn: French, fuv_Latn: Fula, gaz_Latn: Oromo, gle_Latn: Irish, glg_Latn: Galician, guj_Gujr: Gujarati,
  hau_Latn: Hausa, heb_Hebr: Hebrew, hin_Deva: Hindi, hrv_Latn: Croatian, hun_Latn: Hungarian,
  hye_Armn: Armenian, ibo_Latn: Igbo, ind_Latn: Indonesian, isl_Latn: Icelandic, ita_Latn: Italian,
  jav_Latn: Javanese, jpn_Jpan: Japanese, kam_Latn: Kamba, kan_Knda: Kannada, kat_Geor: Georgian,
  kaz_Cyrl: Kazakh, kea_Latn: Kabuverdianu, khk_Cyrl: Mongolian, khm_Khmr: Khmer, kir_Cyrl: Kyrgyz,
  kor_Hang: Korean, lao_Laoo: Lao, lin_Latn: Lingala, lit_Latn: Lithuanian, ltz_Latn: Luxembourgish,
  lug_Latn: Ganda, luo_Latn: Luo, lvs_Latn: Latvian, mal_Mlym: Malayalam, mar_Deva: Marathi,
  mkd_Cyrl: Macedonian, mlt_Latn: Maltese, mri_Latn: Maori, mya_Mymr: Burmese, nld_Latn: Dutch,
  nob_Latn: Norwegian, npi_Deva: Nepali, nso_Latn: Northern Sotho, nya_Latn: Nyanja, oci_Latn: Occitan,
  ory_Orya: Odia, pan_Guru: Punjabi, pbt_Arab: Pashto, pes_Arab: Persian, pol_Latn: Polish,
  por_Latn: Portuguese, ron_Latn: Romanian, rus_Cyrl: Russian, slk_Latn: Slovak, slv_Latn: Slovenian,
  sna_Latn: Shona, snd_Arab: Sindhi, som_Latn: Somali, spa_Latn: Spanish, srp_Cyrl: Serbian,
  swe_Latn: Swedish, swh_Latn: Swahili, tam_Taml: Tamil, tel_Telu: Telugu, tgk_Cyrl: Tajik, tgl_Latn: Tagalog,
  tha_Thai: Thai, tur_Latn: Turkish, ukr_Cyrl: Ukrainian, umb_Latn: Umbundu, urd_Arab: Urdu, uzn_Latn: Uzbek,
  vie_Latn: Vietnamese, wol_Latn: Wolof, xho_Latn: Xhosa, yor_Latn: Yoruba, zho_Hans: Simplified Chinese,
  zho_Hant: Traditional Chinese, zsm_Latn: Malay, zul_Latn: Zulu}
