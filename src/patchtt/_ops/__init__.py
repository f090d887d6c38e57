"""Operations on whole collections, as functions of patched tensor trains."""
