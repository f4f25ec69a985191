//! A layer over the TOML deserializer that forgives letter case and quotes, and expects in plain words.

use std::fmt;

use serde::de::{
    DeserializeSeed, Deserializer, EnumAccess, Error, IntoDeserializer, MapAccess, SeqAccess,
    Unexpected, VariantAccess, Visitor,
};

/// Wraps a deserializer, a seed or an access, and whatever comes out of it in turn.
pub struct Lenient<T>(pub T);

#[derive(Clone, Copy)]
enum Expected {
    Whole(i64, i64),
    Number,
    Flag,
    Text,
    List,
    Table,
    Choice(&'static [&'static str]),
    Inner,
}

/// A visitor, with what it has asked for.
struct Asking<V>(V, Expected);

macro_rules! asks {
    ($($method:ident => $expected:expr,)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
            self.0.$method(Asking(visitor, $expected))
        }
    )*};
}

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Lenient<D> {
    type Error = D::Error;

    asks! {
        deserialize_bool => Expected::Flag,
        deserialize_i32 => Expected::Whole(i32::MIN.into(), i32::MAX.into()),
        deserialize_i64 => Expected::Whole(i64::MIN, i64::MAX),
        deserialize_u8 => Expected::Whole(0, u8::MAX.into()),
        deserialize_u16 => Expected::Whole(0, u16::MAX.into()),
        deserialize_u32 => Expected::Whole(0, u32::MAX.into()),
        deserialize_u64 => Expected::Whole(0, i64::MAX),
        deserialize_f64 => Expected::Number,
        deserialize_str => Expected::Text,
        deserialize_string => Expected::Text,
        deserialize_seq => Expected::List,
        deserialize_map => Expected::Table,
        deserialize_option => Expected::Inner,
    }

    serde::forward_to_deserialize_any! {
        i8 i16 f32 char bytes byte_buf unit unit_struct tuple tuple_struct identifier ignored_any
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.0.deserialize_any(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        self.0.deserialize_newtype_struct(name, Asking(visitor, Expected::Inner))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        self.0.deserialize_struct(name, fields, Asking(visitor, Expected::Table))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        self.0.deserialize_enum(name, variants, Asking(visitor, Expected::Choice(variants)))
    }
}

impl serde::de::Expected for Expected {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Whole(..) => f.write_str("a whole number"),
            Self::Number => f.write_str("a number"),
            Self::Flag => f.write_str("true or false"),
            Self::Text => f.write_str("text in quotes"),
            Self::List => f.write_str("a list in [ ]"),
            Self::Table | Self::Inner => f.write_str("a table of settings"),
            Self::Choice(all) => write!(f, "one of \"{}\"", all.join("\", \"")),
        }
    }
}

impl<'de, V: Visitor<'de>> Visitor<'de> for Asking<V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        serde::de::Expected::fmt(&self.1, f)
    }

    fn visit_bool<E: Error>(self, flag: bool) -> Result<V::Value, E> {
        match self.1 {
            Expected::Flag => self.0.visit_bool(flag),
            expected => Err(E::invalid_type(Unexpected::Bool(flag), &expected)),
        }
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<V::Value, E> {
        let outside = |range: String| E::invalid_value(Unexpected::Signed(number), &range.as_str());
        match self.1 {
            // Within its range, only a type that cannot be 0 refuses a number.
            Expected::Whole(least, most) if (least..=most).contains(&number) => self
                .0
                .visit_i64(number)
                .map_err(|_: E| outside(format!("a whole number from 1 to {most}"))),
            Expected::Whole(least, most) => {
                Err(outside(format!("a whole number from {least} to {most}")))
            }
            Expected::Number => self.0.visit_i64(number),
            Expected::Text => self.0.visit_string(number.to_string()),
            expected => Err(E::invalid_type(Unexpected::Signed(number), &expected)),
        }
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<V::Value, E> {
        let large = || E::invalid_value(Unexpected::Unsigned(number), &"a smaller number");
        self.visit_i64(number.try_into().map_err(|_| large())?)
    }

    fn visit_f64<E: Error>(self, number: f64) -> Result<V::Value, E> {
        match self.1 {
            Expected::Number => self.0.visit_f64(number),
            expected => Err(E::invalid_type(Unexpected::Float(number), &expected)),
        }
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<V::Value, E> {
        let (plain, expected) = (text.trim().to_ascii_lowercase(), self.1);
        let wrong = || E::invalid_type(Unexpected::Str(text), &expected);
        match expected {
            Expected::Text => self.0.visit_str(text),
            Expected::Whole(..) => self.visit_i64(plain.parse().map_err(|_| wrong())?),
            Expected::Number => self.visit_f64(plain.parse().map_err(|_| wrong())?),
            Expected::Flag => self.visit_bool(plain.parse().map_err(|_| wrong())?),
            _ => Err(wrong()),
        }
    }

    fn visit_some<D: Deserializer<'de>>(self, inner: D) -> Result<V::Value, D::Error> {
        self.0.visit_some(Lenient(inner))
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, inner: D) -> Result<V::Value, D::Error> {
        self.0.visit_newtype_struct(Lenient(inner))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<V::Value, A::Error> {
        match self.1 {
            Expected::List => self.0.visit_seq(Lenient(list)),
            expected => Err(A::Error::invalid_type(Unexpected::Seq, &expected)),
        }
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<V::Value, A::Error> {
        match self.1 {
            Expected::Table => self.0.visit_map(Lenient(table)),
            expected => Err(A::Error::invalid_type(Unexpected::Map, &expected)),
        }
    }

    fn visit_enum<A: EnumAccess<'de>>(self, choice: A) -> Result<V::Value, A::Error> {
        self.0.visit_enum(Asking(choice, self.1))
    }
}

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for Lenient<S> {
    type Value = S::Value;

    fn deserialize<D: Deserializer<'de>>(self, inner: D) -> Result<S::Value, D::Error> {
        self.0.deserialize(Lenient(inner))
    }
}

impl<'de, A: SeqAccess<'de>> SeqAccess<'de> for Lenient<A> {
    type Error = A::Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.0.next_element_seed(Lenient(seed))
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for Lenient<A> {
    type Error = A::Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.0.next_key_seed(Key(seed))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        self.0.next_value_seed(Lenient(seed))
    }
}

/// The key of a table. It is text already, so only a choice is forgiven anything.
struct Key<T>(T);

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for Key<S> {
    type Value = S::Value;

    fn deserialize<D: Deserializer<'de>>(self, inner: D) -> Result<S::Value, D::Error> {
        self.0.deserialize(Key(inner))
    }
}

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Key<D> {
    type Error = D::Error;

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
        unit_struct seq tuple tuple_struct map struct identifier ignored_any
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.0.deserialize_any(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        self.0.deserialize_newtype_struct(name, visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        Lenient(self.0).deserialize_enum(name, variants, visitor)
    }
}

impl<'de, A: EnumAccess<'de>> EnumAccess<'de> for Asking<A> {
    type Error = A::Error;
    type Variant = Lenient<A::Variant>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), A::Error> {
        let (text, variant): (String, _) = self.0.variant()?;
        let known = if let Expected::Choice(known) = self.1 { known } else { &[] };
        let choice = known.iter().find(|own| own.eq_ignore_ascii_case(text.trim()));
        let choice =
            choice.ok_or_else(|| A::Error::invalid_value(Unexpected::Str(&text), &self.1))?;
        Ok((seed.deserialize((*choice).into_deserializer())?, Lenient(variant)))
    }
}

impl<'de, A: VariantAccess<'de>> VariantAccess<'de> for Lenient<A> {
    type Error = A::Error;

    fn unit_variant(self) -> Result<(), A::Error> {
        self.0.unit_variant()
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, A::Error> {
        self.0.newtype_variant_seed(Lenient(seed))
    }

    fn tuple_variant<V: Visitor<'de>>(
        self,
        length: usize,
        visitor: V,
    ) -> Result<V::Value, A::Error> {
        self.0.tuple_variant(length, Asking(visitor, Expected::List))
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, A::Error> {
        self.0.struct_variant(fields, Asking(visitor, Expected::Table))
    }
}
