"""What the model is asked."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from palm_engine.spec.base import Affects, Free, Section, Text, check, exactly_one, one_given

_ONE_PLACE = exactly_one("file", "dataset", "inline")


class PromptSource(Section):
    """Where prompts come from. Common shapes are recognised without settings."""

    file: Text | None = None
    """A path or an `s3://` URL. A relative path starts beside the manifest, or on a cluster in the store's claim."""
    dataset: Text | None = None
    """A data set on the Hugging Face hub."""
    inline: list[Annotated[str, Field(min_length=1)]] | None = Field(None, min_length=1, max_length=5000)
    """The prompts themselves."""
    config: Text | None = None
    """The data set's configuration."""
    split: Text | None = None
    """The data set's split; `train` by default."""
    revision: Text | None = None
    """The data set's branch, tag or commit."""
    prompt_column: Text | None = None
    """The column that holds the prompt or the conversation."""
    prompt_template: str | None = Field(None, min_length=1, max_length=16384)
    """Builds each prompt from columns in place of `promptColumn`, such as `{passage} {question}`. A list gives a line
    for each item; `{choices:A}` letters the lines, and `{choices:0}` or `{choices:1}` numbers them."""
    answer_column: Text | None = None
    """The column that holds the reference answer."""
    group_column: Text | None = None
    """The column that names each prompt's group, such as its passage or its conversation. A group is held out whole,
    and the gap bound does not take its prompts as independent."""
    encoding: Text | None = None
    """The file's encoding, where it is not Unicode."""
    sheet: Text | None = None
    """The sheet of an `.xlsx` workbook; by default the first that has a column of prompts."""
    limit: int | None = Field(None, ge=1)
    """Use only this many, from the start."""

    rules = (_ONE_PLACE,)

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        check(one_given(self.file, self.dataset, self.inline), _ONE_PLACE)
        return self


class Prompts(Section):
    """The prompts for training and for evaluation. No prompt is used for both."""

    affects = Affects.INPUTS

    train: list[PromptSource] = Field(default_factory=list, max_length=16)
    """The sources of the training prompts, joined in order. Only `training.oracle: none` does without them."""
    evaluation: list[PromptSource] = Field(default_factory=list, max_length=16)
    """The sources of the evaluation prompts, joined in order. Without any, some prompts of `train` are held
    out."""
    holdout: int = Field(200, ge=2)
    """The most held-out prompts to evaluate on, though a group is never split."""
    holdout_share: float = Field(0, ge=0, le=0.5)
    """The share of the prompts to hold out. Each stays on its side when others are added. With 0, `holdout` prompts are
    held out, but at most a quarter, and adding prompts changes which."""
    system: str | None = Field(None, max_length=16384)
    """A system message for prompts that have none."""
    keep_system_messages: bool = True
    """Keep the system messages that the sources hold. With `false` they are dropped, and `system` takes their place."""
    chat_template: Annotated[str | None, Affects.EVERY_SCORE] = Field(None, min_length=1, max_length=16384)
    """A Jinja chat template in place of the model's own, for training and for serving."""
    chat_template_kwargs: Annotated[Free, Affects.EVERY_SCORE] = Field(default_factory=dict)
    """Variables for the chat template, such as `enable_thinking: false`, for training and for serving."""
    stop: Annotated[list[Annotated[str, Field(min_length=1, max_length=256)]], Affects.EVERY_SCORE] = Field(
        default_factory=list, max_length=4
    )
    """Stop strings, for training and for serving. A response ends at the first one, which is cut from its text."""
    tools: bool = False
    """Keep each row's tool definitions and its earlier tool calls and results, for the chat template."""
    parser: Literal["v1", "v2", "v3"] = "v1"
    """Each corrects what the one before misreads, such as a table in a `.txt` file (`v2`) or JSON saved as text
    (`v3`). Changed prompts mean retraining, so an earlier one reads as it always has, and warns where they differ."""
    max_tokens: Annotated[int, Affects.EVERY_SCORE] = Field(1024, ge=1)
    """Prompts with more tokens than this are left out, with a warning that counts them."""
