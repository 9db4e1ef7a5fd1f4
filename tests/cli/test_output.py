from rollwatch.cli.output import print_table


def test_a_table_keeps_names_as_they_are_and_lines_up_wide_letters(capsys):
    print_table(("id", "score"), [("007", 0.5), ("1e3", None), ("決済", 2), ("a\nb", "")])
    assert capsys.readouterr().out.splitlines() == [
        "id    score",
        "007   0.500",
        "1e3   -",
        "決済  2",
        "a\\nb",
    ]
