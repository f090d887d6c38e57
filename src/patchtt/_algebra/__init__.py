"""Operations on whole collections, as plain functions of their contents."""
