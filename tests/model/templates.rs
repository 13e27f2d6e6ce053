//! Chat templates. The expected texts are those of Jinja 3.1 in the environment that transformers gives it.

use std::ops::ControlFlow;

use watersic::model::GenerateOptions;

use crate::common::*;
use crate::tiny::*;

/// What the template makes of the user's message `Hi`.
fn render(workspace: &Workspace, template: &str) -> watersic::Result<String> {
    // A template that drops the prompt is refused, so the text ends in it.
    workspace.put("dense/chat_template.jinja", format!("{template}{{{{ messages[0].content }}}}"));
    let options = GenerateOptions::new().max_tokens(1);
    let answer = workspace.model("dense").generate("Hi", &options, |_| ControlFlow::Continue(()))?;
    let pieces = pieces();
    let bytes =
        |token: u32| u8::try_from(token).map_or_else(|_| pieces[token as usize].clone().into(), |byte| vec![byte]);
    Ok(String::from_utf8(answer.prompt_token_ids.into_iter().flat_map(bytes).collect())
        .unwrap()
        .strip_suffix("Hi")
        .unwrap()
        .into())
}

#[test]
fn templates_render_as_in_transformers() {
    let workspace = Tiny::new("llama").save();
    workspace.put("dense/special_tokens_map.json", r#"{"sep_token": {"content": "|"}, "eos_token": "older"}"#);
    for (template, expected) in [
        ("{{ tools is iterable }} {{ 'a' is iterable }} {{ 1 is iterable }}", "False True False"),
        ("{{ 'a' is sequence }} {{ {} is sequence }} {{ none is sequence }}", "True True False"),
        ("{{ none }} {{ [true, 'a', 1.0] }} {{ sep_token }}{{ eos_token }}", "None [True, 'a', 1.0] |</s>"),
        (
            r#"{{ {'z': "<a> & 'é'", 'a': [1, none, '\\u003c']} | tojson }}"#,
            r#"{"z": "<a> & 'é'", "a": [1, null, "\\u003c"]}"#,
        ),
        ("{{ 'é😀' | tojson(ensure_ascii=true) }}", r#""\u00e9\ud83d\ude00""#),
        ("{{ [1.0, {}, [true]] | tojson(indent=1) }}", "[\n 1.0,\n {},\n [\n  true\n ]\n]"),
        ("{{ {'b': 1, 'a': 2} | tojson(separators=(',', ':'), sort_keys=true) }}", r#"{"a":2,"b":1}"#),
        ("{{ 'a.b.c'.rsplit('.', 1) }}{{ ' a b  c '.rsplit(none, 1) }}", "['a.b', 'c'][' a b', 'c']"),
        ("{{ 'a=b=c'.partition('=') }}{{ 'ab'.removeprefix('a') }}{{ 'éa'.index('a') }}", "('a', '=', 'b=c')b1"),
        (
            "{{ 1e20 }} {{ [1e-7, 0.5] | tojson }} {{ 'x' | int }} {{ '1.5' | int }} {{ 'x' | float(2) }}",
            "1e+20 [1e-07, 0.5] 0 1 2",
        ),
        (
            "{{ 'ab' | center(5) }}|{{ '-5'.zfill(3) }}{{ 'aba'.find('a', 1) }}{{ 'a b c'.split(maxsplit=1) }}",
            "  ab |-052['a', 'b c']",
        ),
        (
            "{% macro f() %}{% endmacro %}{{ f is callable }}{{ range is callable }}{{ {} is callable }}",
            "TrueTrueFalse",
        ),
        ("{{ '' | default('a', boolean=true) }}{{ x | default(none) }}{{ 0 | d(1) }}{{ 0 | d(1, true) }}", "aNone01"),
        (r#"{{ "<'/" | escape }}"#, "&lt;&#39;/"),
        ("{%generation%}a{%+ endgeneration %}{{ '{% generation %}' }}", "a{% generation %}"),
        (
            "{% set n = namespace(a=[]) %}{% for m in messages %}\
             {% set n.a = n.a + [m.content], 1 %}{% endfor %}{{ n.a }}",
            "(['Hi'], 1)",
        ),
    ] {
        assert_eq!(render(&workspace, template).unwrap(), expected);
    }
    let date = || jiff::Zoned::now().strftime("%d %b %Y").to_string();
    let (before, rendered) = (date(), render(&workspace, "{{ strftime_now('%d %b %Y') }}").unwrap());
    assert!(rendered == before || rendered == date(), "{rendered}");
}

#[test]
fn a_template_without_end_is_an_error() {
    let workspace = Tiny::new("llama").save();
    let repeated = |start: &str, step: &str| {
        format!(
            "{{% set n = namespace(a={start}) %}}{{% for i in range(99999) %}}\
             {{% set n.a = {step} %}}{{% endfor %}}{{{{ n }}}}"
        )
    };
    for (template, word) in [
        ("{% for i in range(99999) %}".repeat(3) + &"{% endfor %}".repeat(3), "limit"),
        (repeated("'x'", "n.a + n.a"), "limit"),
        (repeated("'x'", "n.a | tojson ~ '\"'"), "limit"),
        (repeated("[]", "[n.a, n.a]"), "limit"),
        (repeated("[]", "[n.a]"), "nested"),
        (repeated("1", "n"), "nested"),
        ("{% macro f() %}{{ f() }}{% endmacro %}{{ f() }}".into(), "recursion"),
        (format!("{{{{ 1{} }}}}", " + 1".repeat(200_000)), "longer"),
        (format!("{{% if 0 %}}{}{{% endif %}}", "{% elif 0 %}".repeat(100_000)), "longer"),
        (format!("{{{{ {}1{} }}}}", "(".repeat(900), ")".repeat(900)), "recursion"),
    ] {
        assert_mentions(render(&workspace, &template).unwrap_err(), &["chat template", word]);
    }
    let longest = format!("{{% if 0 %}}{}{{% else %}}a{{% endif %}}", "{% elif 0 %}".repeat(12_000));
    assert_eq!(render(&workspace, &longest).unwrap(), "a");
}

#[test]
fn a_system_message_that_the_template_drops_is_refused() {
    let workspace = Tiny::new("llama").save();
    let run = || workspace.command("generate dense --system Rhyme --prompt Hi --max-tokens 1");
    assert!(!succeeds(&mut run()).1.contains("warning"));
    workspace.put("dense/chat_template.jinja", "{{ messages[-1].content }}");
    assert_mentions(fails(&mut run()), &["drops the system message"]);
}
